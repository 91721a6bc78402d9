"""A step's Lagrangian, restricted to some of the unknowns of each node."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.potential import Potential
from dolfinx_nsn._algebra.problems import Coupling, FeasibleSet, Objective
from dolfinx_nsn._dynamics.dynamics import Blocks
from dolfinx_nsn._solvers.nonconvex.functional import NodalTerms, PointwisePart


class Lagrangian(NamedTuple):
    """The problem of a step. Its matrices are `blocks`; those of the other two are left empty."""

    blocks: Blocks
    objective: Objective
    coupling: Coupling | None


class AllUnknowns:
    """The selection of all unknowns, and the interface of `Selection`.

    Attributes:
        fields: The slots of each field among the selected unknowns.
    """

    def __init__(self, fields: list[slice]) -> None:
        self.fields = fields

    def gather(self, vector: Any, blank: float = 0) -> Any:
        """The selected part of a vector, with `blank` in the slots that a node does not use."""
        return vector

    def scatter(self, vector: Floats, others: Floats) -> Floats:
        """The whole vector, which takes the values that are not selected from `others`."""
        return vector

    def nodal(self, terms: NodalTerms, lower: Floats) -> NodalTerms:
        """Nodal terms as functions of the selected unknowns, with the others on these bounds."""
        return terms

    def restrict(self, whole: Lagrangian) -> tuple[Objective, Coupling | None]:
        """The problem in the selected unknowns. Collective."""
        blocks, objective, coupling = whole
        if coupling is not None:
            right, left, compliance = (part.dense for part in blocks[1:])
            coupling = replace(coupling, matrix=right, transpose=left, compliance=compliance)
        return replace(objective, matrix=blocks.matrix.dense), coupling


class Selection(AllUnknowns):
    """Holds all other unknowns on their lower bounds.

    Args:
        whole: The slots of each field in the whole vector.
        fields: Its slots among the selected unknowns.
        slots: For each local node and each of those, the slot in the whole vector; or -1.

    Attributes:
        members: Which unknowns of the whole vector are selected.
    """

    def __init__(self, whole: list[slice], fields: list[slice], slots: Indices) -> None:
        super().__init__(fields)
        self._whole, width = whole, whole[-1].stop
        self._slots, self._is_used = slots, slots >= 0
        self._places = np.arange(len(slots))[:, None] * width + np.maximum(slots, 0)
        self.members: Mask = np.zeros((len(slots), width), bool)
        self.members.ravel()[self._places[self._is_used]] = True
        # The solvers tell by identity what they can keep.
        self._matrices, self._feasible = Cache[tuple[Floats, ...]](), Cache[FeasibleSet]()
        self._potential, self._rows = Cache[Potential](), Cache[sp.csr_array]()
        self._integrals = Cache[Floats]()

    def gather(self, vector: Any, blank: float = 0) -> Any:
        items = vector.reshape(self.members.size, *vector.shape[2:]).take(self._places, axis=0)
        items[~self._is_used] = blank
        return items

    def scatter(self, vector: Floats, others: Floats) -> Floats:
        result = others.copy()
        result.ravel()[self._places[self._is_used]] = vector[self._is_used]
        return result

    def gather_blocks(self, blocks: Floats) -> Floats:
        """The selected rows and columns of a square block at each node."""
        slots, used = self._slots, self._is_used
        chosen = blocks[np.arange(len(slots))[:, None, None], slots[:, :, None], slots[:, None]]
        return np.where(used[:, :, None] & used[:, None], chosen, 0.0)

    def nodal(self, terms: NodalTerms, lower: Floats) -> NodalTerms:
        return _SelectedTerms(self, terms, lower)

    def gather_potential(self, potential: Potential) -> Potential:
        """The functions of the selected unknowns."""
        kind, kinks = self.gather(potential.kind, -1), self.gather(potential.kinks, np.inf)
        return potential._replace(kind=kind, kinks=kinks)

    def restrict(self, whole: Lagrangian) -> tuple[Objective, Coupling | None]:
        (blocks, objective, coupling), slots = whole, self._slots
        matrix, right, left = self._matrices.get(
            lambda: (
                blocks.matrix.selected(slots, slots),
                blocks.right.selected(None, slots),
                blocks.left.selected(slots, None),
            ),
            blocks,
        )
        nodes, feasible, load = objective.graph.nodes, objective.feasible, objective.load
        held = np.where(self.members, 0.0, feasible.lower)
        if is_shifted := nodes.max(held.any()):
            load = load - blocks.matrix.multiply(held)
        potential = objective.potential
        objective = replace(
            objective,
            matrix=matrix,
            load=self.gather(load),
            feasible=self._feasible.get(lambda: self._gather_bounds(feasible, held), feasible),
            potential=self._potential.get(lambda: self.gather_potential(potential), potential),
        )
        if coupling is None:
            return objective, None
        coupling = self._gather_integrals(coupling, held[: nodes.owned], nodes.sum)
        target = coupling.target - blocks.right.multiply(held) if is_shifted else coupling.target
        compliance = blocks.compliance.dense
        return objective, replace(
            coupling, matrix=right, transpose=left, compliance=compliance, target=target
        )

    def _gather_bounds(self, feasible: FeasibleSet, held: Floats) -> FeasibleSet:
        lower, upper, total = self.gather(feasible.lower), self.gather(feasible.upper), None
        if feasible.total is not None:
            total = feasible.total - np.column_stack([held[:, s].sum(1) for s in feasible.sums])
        sums = tuple(self.fields[self._whole.index(slots)] for slots in feasible.sums)
        return FeasibleSet(lower, upper, total, sums)

    def _gather_integrals(self, coupling: Coupling, held: Floats, add_over_ranks: Any) -> Coupling:
        integrals, conserved = coupling.integrals, coupling.conserved
        totals = coupling.totals - add_over_ranks(np.tensordot(integrals[:, : len(held)], held))
        if conserved is not None:
            rows, values = conserved
            values = values - add_over_ranks(rows[:, : held.size] @ held.ravel())
            conserved = self._rows.get(lambda: rows @ self._extension(), rows), values
        selected = self._integrals.get(
            lambda: np.reshape(
                list(map(self.gather, integrals)), (len(integrals), *self._slots.shape)
            ),
            integrals,
        )
        return replace(coupling, integrals=selected, totals=totals, conserved=conserved)

    def _extension(self) -> sp.csr_array:
        """The matrix that scatters a flattened vector into zeros."""
        used = np.flatnonzero(self._is_used)
        where = self._places.ravel()[used], used
        return sp.csr_array((np.ones(len(used)), where), (self.members.size, self._slots.size))


@dataclass(frozen=True)
class _SelectedTerms:
    """The `NodalTerms` of a selection, and their `PointwisePart`."""

    selection: Selection
    terms: NodalTerms
    lower: Floats

    @property
    def pointwise(self) -> PointwisePart | None:
        return self if self.terms.pointwise else None

    def value(self, u: Floats) -> float:
        assert self.terms.pointwise
        return self.terms.pointwise.value(self._whole(u))

    def expand(self, u: Floats) -> tuple[Floats, Floats]:
        assert self.terms.pointwise
        gradient, hessian = self.terms.pointwise.expand(self._whole(u))
        return self.selection.gather(gradient), self.selection.gather_blocks(hessian)

    def curvature(self, u: Floats) -> Floats:
        return self.selection.gather(self.terms.curvature(self._whole(u)))

    def potential_with_square(self, weights: Floats) -> Potential:
        weights = self.selection.scatter(weights, np.zeros(self.lower.shape))
        return self.selection.gather_potential(self.terms.potential_with_square(weights))

    def between_poles(self, u: Floats) -> tuple[Floats, Floats]:
        lower, upper = self.terms.between_poles(self._whole(u))
        return self.selection.gather(lower), self.selection.gather(upper)

    def _whole(self, u: Floats) -> Floats:
        return self.selection.scatter(u, self.lower)
