"""What a linear solver is given and returns, alone or as a block of a larger system."""

from typing import NamedTuple, Protocol

from dolfinx_nsn._algebra.arrays import Floats, Indices
from dolfinx_nsn._algebra.problems import Coupling
from dolfinx_nsn._multigrid.krylov import KrylovResult
from dolfinx_nsn._solvers.primal.objective import NO_VECTOR
from dolfinx_nsn._solvers.primal.quadratic_model import NodalProblem

# Each solve gains this factor at least. One cycle alone underrates an error tenfold where a coarse
# level misses the slow motion of an interface, or where a coupling feeds itself.
LOOSEST = 0.3
# About what one cycle gains where multigrid works well: the accuracy of an early Newton step.
ONE_CYCLE = 0.02
# A sound cycle gives about the solution. If the two differ by this factor, no error estimate holds.
UNSOUND = 100.0
# After a smaller relative correction, the next Newton system is similar.
SIMILAR = 0.05
# With a smaller `Truncation.drift`, the active set has all but settled.
SETTLED = 0.003


class DualBlocks(NamedTuple):
    """The dual part of a Newton system: the coupling, the diagonal of E, and the right sides."""

    coupling: Coupling
    corner: Floats
    nodal_residual: Floats
    integral_residual: Floats


class NewtonSystem(NamedTuple):
    """What defines a truncated Newton system.

    Attributes:
        problem: The primal part.
        u: The iterate.
        candidates: Owned nodes among which are all inactive ones.
        shift: A vector to add to the primal diagonal; it may be empty.
        dual: The dual part, if there is one.
    """

    problem: NodalProblem
    u: Floats
    candidates: Indices
    shift: Floats = NO_VECTOR
    dual: DualBlocks | None = None


class LinearGoal(NamedTuple):
    """How far a system is solved: to a relative error, or to an absolute one in u if that is met
    first, in the relative norm. If it `finishes`, it goes on to the absolute one
    whenever that is within a few digits.

    It is `rough` if the step's own error is far above rounding. A `hasty` one, which is rough too,
    takes shortcuts that suit a good guess. One that `is_similar` to the last may keep its levels.
    """

    relative: float
    absolute: float = 0.0
    max_cycles: int = 120
    finishes: bool = False
    rough: bool = False
    hasty: bool = False
    is_similar: bool = False


class Correction(NamedTuple):
    """The solution of a Newton system.

    Attributes:
        primal: The change in u. Its ghosts are zero.
        rows: The inactive nodes, outside which it is zero.
        w: The change in the nodal dual unknowns, with current ghosts.
        s: The change in the other dual unknowns.
        size: The relative size of the change in u.
        errors: Its largest nodal error in each function, as estimated.
        cycles: The multigrid cycles that it took.
        converged: Whether the forcing was met.
        repeated: Whether it took a second solve, after the cycle had failed its check.
    """

    primal: Floats
    rows: Indices
    w: Floats
    s: Floats
    size: float
    errors: Floats
    cycles: int
    converged: bool
    repeated: bool = False


class Loads(NamedTuple):
    """Changes in the primal load and in the target of the nodal equations, which may be empty."""

    load: Floats
    target: Floats


class Block(Protocol):
    """A Newton system of the energy's unknowns, as a part of a larger one. It takes flat arrays."""

    @property
    def weights(self) -> Floats:
        """The diagonal of its norm."""

    def respond(self, x: Floats | None, loads: Loads | None, result: Floats) -> None:
        """A cycle on matrix x - loads; or with no x, on the right side + loads."""

    def changes(self, x: Floats) -> tuple[Floats, Floats]:
        """The changes in u and in w that x stands for. The ghosts of the latter are current."""


class Outer(Protocol):
    """That larger system. All calls are collective."""

    def solve(self, block: Block, forcing: LinearGoal, moved: Floats | None) -> KrylovResult:
        """The block's part of the solution. `moved` is what sweeps have done to the iterate."""

    def loads_after(self, du: Floats, dw: Floats) -> Loads | None:
        """How the block's loads change with that solution."""
