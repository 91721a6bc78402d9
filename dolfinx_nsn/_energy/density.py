"""The Hessian of the density of the quadratic and smooth terms, judged from samples."""

from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._energy.forms import Entries
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.samples import Planes, Point, Ranges, Samples, representative
from dolfinx_nsn._symbolic.calculus import Slots, derivatives
from dolfinx_nsn._symbolic.measures import Domain
from dolfinx_nsn._symbolic.nodes import Node, Variable, leaves
from dolfinx_nsn._symbolic.wells import switches

# An eigenvalue this far below zero, once the diagonal is scaled to 1, is rounding.
_TOLERANCE = 1e-9
# The most entries of Hessians that are held at once.
_CHUNK = 2_000_000


class Fault(NamedTuple):
    """A point at which a density is undefined or concave, and the variables that it falls along."""

    kind: Literal["concave", "undefined"]
    point: Point
    involved: frozenset[Variable] = frozenset()


class Verdict(NamedTuple):
    """What some samples showed.

    Attributes:
        ellipticity: For each unknown, the lowest eigenvalue of the Hessian with respect to its
            gradient, per unit volume; inf if there were no samples.
        fault: What is wrong, if anything.
        best: The point at which that Hessian is conditioned best.
        quality: Its reciprocal condition number there, summed over the unknowns.
    """

    ellipticity: Floats
    fault: Fault | None = None
    best: Point | None = None
    quality: float = -np.inf


class Terms(NamedTuple):
    """A density: Hessians of quadratic terms, to be added up, and the other terms.

    It need not be convex in the gradients of the `exempt` components, which Laplacians regularise.
    """

    quadratic: Sequence[Entries]
    smooth: Node
    exempt: Collection[tuple[int, int]] = ()


class Density:
    """The energy density on one domain, without its lumped terms.

    Args:
        lumping: The evaluator of data.
        host: The domain.
        terms: The density.
        planes: Only directions that keep these sums count.
        gradients_only: Whether the values of the unknowns are held fixed.

    Attributes:
        data: The data on which the Hessian depends.
        variables: The variables on which it depends.
    """

    def __init__(
        self, lumping: Lumping, host: Domain, terms: Terms, planes: Planes, gradients_only: bool
    ) -> None:
        self.host, self._fields, self._gradients_only = host, lumping.fields, gradients_only
        slots, self._exempt = Slots(lambda node: not node.variables), terms.exempt
        self._smooth = slots(terms.smooth)
        self._entries = [
            (key, slots.slot(node))
            for part in terms.quadratic
            for key, node in part.items()
            if self._counts(key)
        ]
        second = derivatives(self._smooth, 2)
        self._entries += [(key, node) for key, node in second.items() if self._counts(key)]
        nodes = [node for _, node in self._entries]
        self.variables = {v for node in nodes for v in node.variables}
        if not gradients_only:
            nodes += switches(self._smooth)
            self.variables |= self._smooth.variables
        used = set(leaves(nodes, "slot"))
        self.data = [node for (node, _), slot in slots.contents.items() if slot in used]

        variables = self.variables.union(*(key for key, _ in self._entries))
        self._samples = samples = Samples(lumping, host, slots, variables, planes)
        chosen = samples.is_gradient[samples.leading] | (not gradients_only)
        self._basis = samples.tangents[:, chosen]
        self._reduced = self._basis.shape[0] > self._basis.shape[1]
        self._diagonal = len(samples.leading) == len(samples.variables) and all(
            a == b for (a, b), _ in self._entries
        )
        self._groups = self._gradient_groups(
            [samples.variables[k] for k in samples.leading[chosen]]
        )

    def _counts(self, key: tuple[Variable, ...]) -> bool:
        return not self._gradients_only or all(
            v.axis >= 0 and v[:2] not in self._exempt for v in key
        )

    def _gradient_groups(self, columns: list[Variable]) -> list[tuple[Mask, Mask]]:
        """Unknowns whose gradients are coupled: their columns, and those that have all axes."""
        spaces, dimension = self._fields.spaces, self._fields.layout.mesh.topology.dim
        links = np.zeros((len(spaces),) * 2, bool)
        for (a, b), _ in self._entries:
            links[a.field, b.field] |= a.axis >= 0 and b.axis >= 0
        count, labels = connected_components(links, directed=False)
        fields = [v.field for v in self._samples.variables if v.axis >= 0]
        complete = np.array(
            [fields.count(k) >= space.dofmap.bs * dimension for k, space in enumerate(spaces)]
        )
        owners = np.array([labels[v.field] if v.axis >= 0 else -1 for v in columns], int)
        return [(owners == k, complete & (labels == k)) for k in range(count) if k in owners]

    def judge(self, ranges: Ranges, volume: Node, *, thorough: bool = False) -> Verdict:
        """Sample this rank's data and the ranges of the values. Collective.

        Args:
            ranges: The ranges.
            volume: The volume element.
            thorough: Whether to go on after a fault.
        """
        if not self._basis.size:
            return Verdict(np.zeros(len(self._fields.spaces)))
        result = Verdict(np.full(len(self._fields.spaces), np.inf))
        table = self._samples.data(volume)
        with np.errstate(all="ignore"):
            for verdict in self._verdicts(table, ranges):
                if verdict.fault and not thorough:
                    return verdict
                lowest = np.minimum(result.ellipticity, verdict.ellipticity)
                result = max(result, verdict, key=lambda v: v.quality)._replace(ellipticity=lowest)
        return result

    def _verdicts(self, table: Floats, ranges: Ranges) -> Iterator[Verdict]:
        step = max(_CHUNK // len(self._samples.variables) ** 2, 1)
        if not self.variables:
            for start in range(0, len(table), step):
                yield self._judge(table[start : start + step].T, None)
            return
        points = self._samples.points(ranges)
        for row in representative(table):
            for start in range(0, len(points), step):
                yield self._judge(row, points[start : start + step])

    def _judge(self, data: Floats, points: Floats | None) -> Verdict:
        samples, nothing = self._samples, np.full(len(self._fields.spaces), np.inf)
        count, n = data.shape[1] if points is None else len(points), len(samples.variables)
        values = samples.evaluator(data, points)
        index = {variable: k for k, variable in enumerate(samples.variables)}
        hessian, size = np.zeros((2, count, n, n))
        for (a, b), node in self._entries:
            hessian[:, index[a], index[b]] += values(node)
            size[:, index[a], index[b]] += values.magnitude(node)
        where = np.zeros((count, n)) if points is None else points
        finite = np.isfinite(size).all(axis=(1, 2))
        if not self._gradients_only:
            # Far from any solution, NaN may come from overflow.
            moderate = (np.abs(where) < 1e2).all(axis=1)
            undefined = np.isnan(values(self._smooth)) & (moderate | ~finite)
            if undefined.any():
                return Verdict(
                    nothing, Fault("undefined", samples.named(where[undefined.argmax()]))
                )
        if not finite.any():
            return Verdict(nothing)
        hessian, size, where = hessian[finite], size[finite], where[finite]
        if self._reduced:
            hessian = self._basis.T @ hessian @ self._basis
            size = np.abs(self._basis.T) @ size @ np.abs(self._basis)
        ellipticity, quality = self._gradient_spectra(
            hessian, np.broadcast_to(data[-1], count)[finite]
        )
        k = int(np.argmax(quality))
        fault = self._concavity(hessian, size, where)
        return Verdict(ellipticity, fault, samples.named(where[k]), float(quality[k]))

    def _concavity(self, hessian: Floats, size: Floats, where: Floats) -> Fault | None:
        """The lowest eigenvalue of the diagonally scaled Hessians, if it is negative."""
        scale = np.einsum("kaa->ka", size)
        scale = np.where(scale > 0, scale, size.max(axis=2))
        scale = 1 / np.sqrt(np.where(scale > 0, scale, 1.0))
        scaled = hessian * scale[:, :, None] * scale[:, None, :]
        lowest = self._eigenvalues(scaled)[:, 0]
        if lowest.min() >= -_TOLERANCE:
            return None
        k = int(np.argmin(lowest))
        mode = np.abs(self._basis @ np.linalg.eigh(scaled[k])[1][:, 0])
        involved = (v for v, x in zip(self._samples.variables, mode, strict=True) if x > 1e-3)
        return Fault("concave", self._samples.named(where[k]), frozenset(involved))

    def _gradient_spectra(self, hessian: Floats, volumes: Floats) -> tuple[Floats, Floats]:
        """The ellipticity of each unknown, and the quality of each sample."""
        ellipticity, quality = np.zeros(len(self._fields.spaces)), np.zeros(len(hessian))
        for columns, fields in self._groups:
            spectrum = self._eigenvalues(hessian[:, columns][:, :, columns])
            quality += np.nan_to_num(spectrum[:, 0] / spectrum[:, -1], posinf=0, neginf=0).round(9)
            ellipticity[fields] = max(float((spectrum[:, 0] / volumes).min()), 0.0)
        return ellipticity, quality

    def _eigenvalues(self, matrices: Floats) -> Floats:
        if self._diagonal:
            return np.sort(np.einsum("kaa->ka", matrices), axis=1)
        return np.linalg.eigvalsh(matrices)
