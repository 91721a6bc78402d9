"""What a flow is at one time. Checkpoints, retried steps and new meshes all take this value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._solvers.convex.equations import Dual

# An array for each field's name, with current ghosts, which is never changed in place. A field of
# the energy has a row for each node, and a governed one a row for each block of its dofs.
type Values = Mapping[str, Floats]

# The second-order error estimate needs three.
KEPT_LEVELS = 3


class TimeLevel(NamedTuple):
    """The fields at one time, and the step that led there; for a start, any positive number.

    `potentials` are those that the step found, if they are to be extrapolated.
    """

    values: Values
    dt: float = 1.0
    potentials: Values = MappingProxyType({})


@dataclass(frozen=True)
class State:
    """All that is needed to go on.

    Attributes:
        t: The time of the last level.
        levels: The past steps, and last the present.
        potentials: The chemical potential of each conserved field.
        multipliers: Those of the stated equations. They only start the next solve.
        peaks: The most that each field has varied in space, or in a step, by its L2 norm.
    """

    t: float
    levels: tuple[TimeLevel, ...]
    potentials: Values
    multipliers: Dual
    peaks: Mapping[str, float]

    @property
    def values(self) -> Values:
        """The fields now."""
        return self.levels[-1].values

    def followed_by(
        self,
        dt: float,
        values: Values,
        potentials: Values,
        multipliers: Dual,
        *,
        keeps_potentials: bool,
    ) -> "State":
        """The state after a step."""
        level = TimeLevel(values, dt, potentials if keeps_potentials else {})
        levels = (*self.levels, level)[-KEPT_LEVELS:]
        return State(self.t + dt, levels, potentials, multipliers, self.peaks)

    def started_from(self, values: Values) -> "State":
        """The state with these values and no past."""
        return replace(self, levels=(TimeLevel(values),))
