"""Many phases at the cost of those that meet.

A step is solved for the phases that are present near each node, with the others held on their
lower bounds. Grains that do not touch share a slot. The solution is that of the whole step if no
force pulls a held value off its bound, and otherwise the selection grows.
"""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.colouring import colour_pieces, dilated
from dolfinx_nsn._algebra.rounding import ROUNDING
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._solvers.primal.objective import pulls_off_lower_bounds
from dolfinx_nsn._step.selection import AllUnknowns, Lagrangian, Selection

# The slots that a selection may have. Kernels are compiled for each, so there are few.
_WIDTHS = 4, 5, 6, 8, 12, 16, 24, 32
# With a larger share of all phases, a selection does not repay its upkeep.
_LARGEST_SHARE = 0.8
# The fewest rings of nodes around a phase. The margin doubles when a step crosses all of it.
_LEAST_MARGIN = 3
# Less than this share of the largest value is no presence. Smooth tails, such as those of a start
# from tanh, are gone after one step. A conserved field has to keep their mass, however small.
_TAIL = 1e-3
# A pull that would move a value by this share of the tolerance is rounding.
_NEGLIGIBLE = 1e-2


class Phases:
    """Selects among the components of a model's widest field. All calls are collective.

    Args:
        model: The model.
        conserved: The numbers of its conserved fields.

    Attributes:
        everything: The selection of all unknowns.
    """

    def __init__(self, model: DiscreteModel, conserved: list[int]) -> None:
        self._model, self._graph, fields = model, model.layout.graph, model.fields.slots
        self._field = int(np.argmax([slots.stop - slots.start for slots in fields]))
        self._slots, self._margin = fields[self._field], _LEAST_MARGIN
        largest = _LARGEST_SHARE * (self._slots.stop - self._slots.start)
        self._widths = (
            [] if model.energy.smooth or model.laplacians else [w for w in _WIDTHS if w <= largest]
        )
        self._faint = ROUNDING if self._field in conserved else _TAIL
        self._last = self.everything = AllUnknowns(fields)
        self._is_new = False

    @property
    def may_select(self) -> bool:
        """Whether there are so many phases that a selection could pay."""
        return bool(self._widths)

    def select(self, lower: Floats, *states: Floats) -> AllUnknowns:
        """A selection with room around the phases of some states: the last one, if that has it."""
        if not self._widths or self._model.nodes.max(np.isinf(lower[:, self._slots]).any()):
            return self.everything
        present, last = self._present(lower, np.maximum.reduce(states)), self._last
        if isinstance(last, Selection):
            beyond = dilated(self._graph, present, 1) & ~last.members[:, self._slots]
            if not self._model.nodes.max(beyond.any()):
                self._is_new = False
                return last
        # If the last selection served for several steps, a narrower margin will do.
        if not (self._is_new and isinstance(last, Selection)):
            self._margin = max(self._margin - 1, _LEAST_MARGIN)
        return self._around(present, np.zeros_like(present))

    def widened(self, whole: Lagrangian, found: Point, tolerance: float) -> AllUnknowns | None:
        """A larger selection than the last, unless its solution is that of the whole step."""
        last, (blocks, objective, coupling), (u, dual) = self._last, whole, found
        assert isinstance(last, Selection)
        force = objective.load - blocks.matrix.multiply(u)
        if coupling is not None:
            force += blocks.left.multiply(dual.w) + np.tensordot(dual.s, coupling.integrals, 1)
        if pointwise := self._model.energy.pointwise:
            force -= pointwise.expand(u)[0]
        pulls = pulls_off_lower_bounds(objective, u, force)[:, self._slots]
        size = self._model.nodes.max(np.abs(u[:, self._slots]).max(initial=0.0))
        least = _NEGLIGIBLE * tolerance * size * blocks.matrix.magnitudes[:, self._slots]
        members = last.members[:, self._slots]
        if not self._model.nodes.max((pulled := (pulls > least) & ~members).any()):
            return None
        self._margin *= 2 if self._is_new else 1
        return self._around(self._present(objective.feasible.lower, u) | pulled, members)

    def give_up(self) -> AllUnknowns:
        """Select everything from now on."""
        self._widths = []
        return self.everything

    def _present(self, lower: Floats, u: Floats) -> Mask:
        heights = u[:, self._slots] - lower[:, self._slots]
        return heights > self._faint * self._model.nodes.max(heights.max(initial=0.0))

    def _around(self, present: Mask, kept: Mask) -> AllUnknowns:
        """Select these phases with the margin, and those that are `kept`."""
        members, nodes = dilated(self._graph, present, self._margin) | kept, self._model.nodes
        self._last, self._is_new = self.everything, True
        if nodes.max(members.sum(axis=1).max(initial=0)) <= self._widths[-1]:
            colours = colour_pieces(self._graph, members)
            needed = nodes.max(colours.max(initial=0)) + 1
            if needed <= self._widths[-1]:
                width = min(width for width in self._widths if width >= needed)
                self._last = self._selection(members, colours, width)
        if self._last is self.everything:
            self._margin = max(self._margin // 2, _LEAST_MARGIN)
        return self._last

    def _selection(self, members: Mask, colours: np.ndarray, width: int) -> Selection:
        fields, own = self._model.fields, self._slots
        others = np.r_[: own.start, [-1] * width, own.stop : fields.width]
        slots = np.tile(others.astype(np.int32), (len(members), 1))
        rows, phases = members.nonzero()
        slots[rows, own.start + colours] = own.start + phases
        widths = [s.stop - s.start for s in fields.slots]
        widths[self._field] = width
        ends = np.cumsum([0, *widths]).tolist()
        return Selection(fields.slots, list(map(slice, ends[:-1], ends[1:])), slots)
