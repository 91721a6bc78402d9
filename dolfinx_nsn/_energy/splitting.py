"""The concave part of the pointwise quadratic terms."""

from collections.abc import Collection, Sequence

import numpy as np
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import LAST_DIGITS
from dolfinx_nsn._energy.forms import Entries
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._symbolic.calculus import Values
from dolfinx_nsn._symbolic.division import quotient
from dolfinx_nsn._symbolic.measures import CELLS, Domain
from dolfinx_nsn._symbolic.nodes import ONE, ZERO, Node, Variable, if_less, leaf, mul
from dolfinx_nsn._symbolic.polynomials import collect


class QuadraticSplitting:
    """The negative semidefinite part of a pointwise Hessian H, at each point of one domain.

    With the projection P onto the directions that keep the fixed sums, it is the sum of
    min(lambda, 0) v v' over the eigenpairs of P H P.

    Args:
        lumping: The evaluator of data.
        host: The domain.
        hessian: The entries of H that are to be split.
        planes: The components of each unknown whose sum is fixed.
        volume: The volume element in the entries.

    Attributes:
        concave: The entries of the negative part.
    """

    def __init__(
        self,
        lumping: Lumping,
        host: Domain,
        hessian: Entries,
        planes: Sequence[Collection[Variable]],
        volume: Node,
    ) -> None:
        self._lumping, self._host, self._hessian, self._volume = lumping, host, hessian, volume
        self._store: fem.Constant | fem.Function | None = None
        self.concave: Entries = {}
        # A multiple of the identity splits in the same way on a plane.
        isotropic = all(len({hessian.get((v, v)) for v in plane}) == 1 for plane in planes)
        if isotropic and all(a == b for a, b in hessian):
            self.concave = collect([(key, if_less(c, ZERO, c, ZERO)) for key, c in hessian.items()])
            return

        present = {variable for key in hessian for variable in key}
        planes = [plane for plane in planes if present & set(plane)]
        self._index = {v: k for k, v in enumerate(sorted(present.union(*planes)))}
        self._planes = [[self._index[v] for v in plane] for plane in planes]
        # The volume element is positive, so it is best kept out of the interpolation.
        outside, divided = ONE, {key: quotient(node, volume) for key, node in hessian.items()}
        if all(divided.values()):
            self._hessian = {key: node for key, node in divided.items() if node}
            outside, self._volume = volume, ONE
        mesh, shape = lumping.layout.mesh, (len(self._index),) * 2
        if all(node.uniform for node in (*self._hessian.values(), self._volume)):
            op, self._store = "constant", fem.Constant(mesh, np.zeros(shape))
        elif host == CELLS:
            op, self._store = "field", fem.Function(fem.functionspace(mesh, ("DG", 1, shape)))
        else:
            return
        for a, i in self._index.items():
            for b, j in self._index.items():
                index = min(i, j), max(i, j)
                entry = leaf(op, (self._store, index), (id(self._store), 0, index))
                self.concave[a, b] = mul(outside, entry)

    def update(self) -> float:
        """Split the current data. Returns minus this rank's lowest eigenvalue per unit volume."""
        if not self.concave:
            return 0.0
        nodes = [*self._hessian.values(), self._volume]
        if self._store is None:
            table = self._lumping.sample(self._host, nodes)
            return _depth(table[:, :-1], table[:, -1])
        uniform, corners = isinstance(self._store, fem.Constant), self._lumping.corners
        *columns, volume = map(Values(), nodes) if uniform else corners.evaluate(nodes)
        n = len(self._index)
        matrices = np.zeros((1 if uniform else int(np.prod(corners.shape)), n, n))
        for (a, b), column in zip(self._hessian, columns, strict=True):
            matrices[:, self._index[a], self._index[b]] = np.nan_to_num(column, posinf=0, neginf=0)
        concave, eigenvalues = self._negative_part(matrices)
        if uniform:
            self._store.value[:] = concave[0]
        else:
            dofs = self._store.function_space.dofmap.list[: self._lumping.layout.owned_cells]
            self._store.x.array.reshape(-1, n, n)[dofs.ravel()] = concave
        return _depth(eigenvalues, np.broadcast_to(volume, len(matrices)))

    def _negative_part(self, matrices: Floats) -> tuple[Floats, Floats]:
        n = len(self._index)
        normals = np.zeros((len(self._planes), n, n))
        for normal, plane in zip(normals, self._planes, strict=True):
            normal[np.ix_(plane, plane)] = 1 / len(plane)
        projection = np.eye(n) - normals.sum(axis=0)
        values, vectors = np.linalg.eigh(projection @ matrices @ projection)
        noise = LAST_DIGITS * np.abs(matrices).max(axis=(1, 2))[:, None]
        values = np.where(values < -noise, values, 0.0)
        concave = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
        # Constant on a plane, this keeps the implicit part from being negative across it.
        for normal in normals:
            concave += np.minimum((matrices * normal).sum(axis=(1, 2)), 0.0)[:, None, None] * normal
        return concave, values


def _depth(eigenvalues: Floats, volumes: Floats) -> float:
    """Minus the lowest eigenvalue per unit volume, or zero."""
    with np.errstate(all="ignore"):
        ratios = eigenvalues / np.where(volumes > 0, volumes, np.nan)[:, None]
    return -float(ratios.min(where=np.isfinite(ratios), initial=0.0))
