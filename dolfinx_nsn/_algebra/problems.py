"""The algebraic problems that the solvers take.

Vectors have shape `(nodes.size, width)` and matrices `(graph.entries, rows, columns)`. Only owned
rows carry meaning, unless a docstring says that ghosts are current.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.potential import Potential

# Against the stiffness of the smoothest wave. A Newton step then gains almost four digits.
_ANCHOR = 1e-4


class SmoothPart(Protocol):
    """A convex, differentiable energy. All calls are collective and need current ghosts."""

    @property
    def is_polynomial(self) -> bool:
        """Whether it is: then it is defined everywhere."""

    def value(self, u: Floats) -> float:
        """The energy."""

    def gradient(self, u: Floats) -> Floats:
        """Its gradient, as a new vector."""

    def hessian(self, u: Floats) -> Floats:
        """A generalised Hessian. Do not change it; the next call may."""

    def linearise(self, u: Floats) -> tuple[Floats, Floats]:
        """Both, for the next iterate of Newton's method. The Hessian may be stiffer than the true
        one, by what the iterates before have shown. Change neither; the next call may."""


@dataclass
class FeasibleSet:
    """Bounds on each unknown, and fixed sums over some of each node's unknowns.

    A Dirichlet value, or a slot that a node does not use, is a pair of equal bounds.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        total: The value of each sum, with shape `(nodes.size, len(sums))`; None without sums.
        sums: Disjoint ranges of two slots or more. Slots outside them have bounds only.
    """

    lower: Floats
    upper: Floats
    total: Floats | None = None
    sums: tuple[slice, ...] = ()

    @cached_property
    def is_everything(self) -> bool:
        """Whether it restricts nothing on this rank."""
        return not (self.sums or np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def has_inequalities(self) -> bool:
        """Whether any unknown on this rank has a bound without being fixed."""
        is_bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        return bool((is_bounded & (self.lower < self.upper)).any())


@dataclass(frozen=True)
class NodeShape:
    """The unknowns of one node.

    Attributes:
        width: The number of primal unknowns.
        sums: The ranges of them whose sums are fixed, as in the `FeasibleSet`.
        dual_width: The number of dual unknowns, or None if there is no coupling.
    """

    width: int
    sums: tuple[slice, ...] = ()
    dual_width: int | None = None

    @property
    def reduced(self) -> int:
        """The number of independent primal unknowns."""
        return self.width - len(self.sums)


class Bending(NamedTuple):
    """Unknowns that are Laplacians of others, which therefore are stiffer than their diagonal.

    Attributes:
        slots: That of each Laplacian.
        operands: That of the unknown whose Laplacian it is.
        rates: At each node, the most that it changes if that unknown changes by up to 1.
        least: The same for the smoothest wave.
    """

    slots: list[int]
    operands: list[int]
    rates: Floats
    least: float

    def added_to(self, diagonal: Floats) -> Floats:
        """A Hessian's diagonal with that stiffness, as a new vector."""
        result = diagonal.copy()
        result[:, self.operands] += self.rates**2 * np.abs(diagonal[:, self.slots])
        return result

    def anchors(self, diagonal: Floats) -> Floats:
        """Weak springs to the last iterate where a diagonal is zero. Linear solves need one."""
        result, own = np.zeros_like(diagonal), np.abs(diagonal)
        springs = _ANCHOR * self.least**2 * own[:, self.slots]
        result[:, self.operands] = 2 * springs * (own[:, self.operands] < springs)
        return result


@dataclass
class Objective:
    """u' matrix u / 2 - load' u + smooth(u) + potential(u), on the feasible set.

    `potential_weights`, if set, has a factor for each node's potential.
    """

    graph: Graph
    matrix: Floats
    load: Floats
    feasible: FeasibleSet
    potential: Potential
    smooth: SmoothPart | None = None
    potential_weights: Floats | None = None
    bending: Bending | None = None


@dataclass
class Coupling:
    """The dual part of a Lagrangian, which is the objective plus

        w' (target - matrix u) - w' compliance w / 2  +  s' (totals - integrals u).

    `w` has unknowns at the nodes and `s` is a short list of numbers. Either may be empty. A dual
    unknown that is fixed at zero has zero rows and columns throughout.

    Attributes:
        matrix: Blocks of shape (dual width, primal width).
        transpose: The transposed matrix, with blocks of shape (primal width, dual width).
        compliance: Symmetric and positive semidefinite; zero for equations.
        target: A dual vector.
        integrals: One primal vector for each entry of `s`.
        totals: The values that they prescribe.
        conserved: Integrals of u that the equations fix, and their values. They are rows over the
            flattened vector, with owned entries only.
        convexified: Whether the objective is convex only by a substitution in w.
    """

    matrix: Floats
    transpose: Floats
    compliance: Floats
    target: Floats
    integrals: Floats
    totals: Floats
    conserved: tuple[sp.csr_array, Floats] | None = None
    convexified: bool = False

    def force(self, graph: Graph, w: Floats, s: Floats) -> Floats:
        """What the dual unknowns add to the primal load. `w` needs current ghosts."""
        force = graph.multiply(self.transpose, w)
        if len(s):
            force += np.tensordot(s, self.integrals, 1)
        return force
