"""The stiff part of the sources, lumped to a block at each node.

The energy's cycle and its sweeps must know it. GMRES sees to the rest of the sources' derivative.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._dynamics.dynamics import Blocks
from dolfinx_nsn._dynamics.setting import Setting
from dolfinx_nsn._solvers.linear.systems import Loads
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._step.equations import StepEquations
from dolfinx_nsn._step.selection import Lagrangian

# A source is stiff if it would undo this share of a change within the step.
_STIFF = 0.5

# A field's name, whether its potential is meant, and a component.
type _Cause = tuple[str, bool, int]


class Reactions:
    """What the forcings gain if a field or a potential rises by 1 everywhere. Calls are collective.

    Args:
        setting: The flow.
        equations: Those of the step.
        gains: For each cause, a vector with the gains in the slots of u.

    Attributes:
        is_stiff: Whether they are. One that reads a potential is held here however mild it is.
    """

    is_stiff = False

    def __init__(
        self, setting: Setting, equations: StepEquations, gains: dict[_Cause, Floats]
    ) -> None:
        self._model, self._unknowns = setting.model, setting.unknowns
        self._equations, self._gains, self._blocks = equations, gains, Cache[Blocks]()

    @classmethod
    def if_stiff(cls, setting: Setting, equations: StepEquations) -> "Reactions | None":
        """Those at the functions' present values, unless all are mild."""
        unknowns, directions, nodes = (
            setting.unknowns,
            setting.tangent.directions,
            setting.model.nodes,
        )
        gains, largest, reads_potential = dict[_Cause, Floats](), 0.0, False
        driven = {d.place.name: d for d in equations.driven}
        causes = sorted({cause for d in equations.driven for cause in d.forcing.causes})
        for name, is_potential in causes:
            slots = unknowns.slots[name]
            for component, unit in enumerate(np.eye(slots.stop - slots.start)):
                directions.clear()
                ones = {name: nodes.zeros(len(unit)) + unit}
                directions.write(*(({}, ones) if is_potential else (ones, {})))
                gain = gains[name, is_potential, component] = setting.model.fields.zeros()
                for d in equations.driven:
                    gain[:, d.place.slots] = d.forcing.slope()
                # Growth is resolved by the steps, and would only weaken the diagonal.
                own = gain[:, slots.start + component]
                np.minimum(own, 0.0, out=own)
                if (dynamics := driven.get(name)) is not None:
                    shares = (-own / dynamics.inertia()[:, component])[: nodes.owned]
                    share = float(nodes.max(shares.max(initial=0.0, where=np.isfinite(shares))))
                    if is_potential and isinstance(dynamics, Conservation):
                        dynamics.absorb(share)
                        reads_potential |= share > 0
                    else:
                        largest = max(largest, share)
        found = cls(setting, equations, gains)
        found.is_stiff = largest > _STIFF
        return found if found.is_stiff or reads_potential else None

    @cached_property
    def _slopes(self) -> Floats:
        """The derivative of (load, target) in the solver's (u, w), after `convexify`."""
        equations, nodes, n = self._equations, self._model.nodes, self._model.fields.width
        width = n + equations.dual_width
        result = nodes.zeros(width, width)
        for column, unit in enumerate(np.eye(width)):
            x = nodes.zeros(width) + unit
            values = self._unknowns.split(x[:, :n])
            named = values, equations.potentials(values, x[:, n:], is_change=True)
            gain: Any = sum(
                g * named[kind][name][:, k, None] for (name, kind, k), g in self._gains.items()
            )
            for d in equations.driven:
                own = result[:, :, column]
                d.add_forcing(gain[:, d.place.slots], own[:, :n], own[:, n:])
        return np.nan_to_num(result, posinf=0.0, neginf=0.0)

    def linearise_at(self, point: Point) -> None:
        """Take up the iterate at which the sources are assembled."""
        self._point = point

    def take_from(self, loads: Loads, u: Floats, w: Floats) -> None:
        """Subtract their product with (u, w), in place."""
        n = u.shape[1]
        product = np.einsum(
            "iab,ib->ia", self._slopes, np.hstack([u, w])[:, : self._slopes.shape[1]]
        )
        loads.load[:] -= product[:, :n]
        loads.target[:] -= product[:, n:]

    def moved_into(self, whole: Lagrangian) -> Lagrangian:
        """The same equations at the iterate, with the reactions in the matrices."""
        (blocks, objective, coupling), (u, dual) = whole, self._point
        is_conserved = coupling is not None and self._equations.dual_width > 0
        target = coupling.target.copy() if coupling and is_conserved else self._model.nodes.zeros(0)
        self.take_from(Loads(load := objective.load.copy(), target), u, dual.w)
        if coupling and is_conserved:
            coupling = replace(coupling, target=target)
        blocks = self._blocks.get(lambda: self._added_to(whole.blocks), blocks)
        return Lagrangian(blocks, replace(objective, load=load), coupling)

    def _added_to(self, blocks: Blocks) -> Blocks:
        graph, n, slopes = self._model.layout.graph, self._model.fields.width, self._slopes
        u, w = slice(n), slice(n, None)

        def plus(matrix: BlockSum, nodal: Floats) -> BlockSum:
            if not graph.nodes.max(nodal.any()):
                return matrix
            added = graph.zeros(*matrix.shape)
            added[graph.diagonal] = nodal
            return matrix + BlockSum(graph, matrix.shape, rest=added)

        parts = -slopes[:, u, u], -slopes[:, w, u], slopes[:, u, w], -slopes[:, w, w]
        return Blocks(*map(plus, blocks, parts))
