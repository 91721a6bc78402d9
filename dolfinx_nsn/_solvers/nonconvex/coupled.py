"""One Newton method for the energy's unknowns and for those of further equations.

GMRES solves the whole linear system. Its preconditioner is a sweep of block Gauss-Seidel: a cycle
for the energy's block, and then each further block's own inverse.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE, ROUNDING
from dolfinx_nsn._multigrid.krylov import GMRES, UNDERESTIMATE, KrylovResult
from dolfinx_nsn._solvers.convex.semismooth import NewtonStep
from dolfinx_nsn._solvers.linear.systems import LOOSEST, SIMILAR, Block, LinearGoal, Loads
from dolfinx_nsn._solvers.monitor.norm import NEGLIGIBLE, RelativeNorm
from dolfinx_nsn._solvers.monitor.report import Recorder
from dolfinx_nsn._solvers.nonconvex.functional import Point
from dolfinx_nsn._solvers.nonconvex.newton import Linearisation, Newton

# A linear solve aims at this share of the goal.
_OF_GOAL = 0.25
# A stiff coupling takes tens of iterations, and each is far cheaper than a step.
_MOST_ITERATIONS = 120
# The first solve of a step looks this far beyond what is known, and the very first one as far as
# it can. What they find fades by the last factor in a step.
_DEEPER, _DEEPEST, _FADING = 0.01, 1e-9, 0.9


class Extension(Protocol):
    """Further unknowns g and their equations, and loads that depend on all unknowns.

    g is one flat array. All calls are collective.

    Attributes:
        noise: For each further field, how far the rounding of the others is known to move it.
        own_noise: The same for each of the energy's fields, through its sources.
    """

    feedback: "Feedback"
    noise: Floats
    own_noise: Floats

    @property
    def blocks(self) -> Sequence[tuple[slice, Sequence[Any]]]:
        """For each further field, its range in g, and its parts within that range."""

    def linearise(self, point: Point, g: Floats, renews: bool, recorder: Recorder) -> None:
        """Move to an iterate. With `renews`, the inverses follow it."""

    def loads_along(self, du: Floats, dw: Floats, dg: Floats) -> Loads | None:
        """What a change adds to the energy's loads, beyond what its block holds."""

    def respond(self, du: Floats, dw: Floats, dg: Floats | None, result: Floats) -> None:
        """Sweep over the further blocks, for the residual that a change causes.

        With no `dg`, it is that of the iterate after the change, with its sign turned.
        """


class EnergyBlock(NamedTuple):
    """The energy's block: its norm, and a function that linearises it at a point."""

    norm: RelativeNorm
    at: Callable[[Point], Linearisation]


class Feedback:
    """By how much a sweep underrates an error, as the solves of a flow have shown.

    Fields that exchange fast hold each other in place, and a sweep barely moves their sum. That
    error shows only after all others are gone, so it has to be remembered and looked for.
    """

    def __init__(self) -> None:
        self.excess, self._is_known = 1.0, False

    def tolerance(self, wanted: float, is_first: bool) -> float:
        """What GMRES must reach for a relative error, in a step's first solve or a later one."""
        if not self._is_known:
            return _DEEPEST
        return max(min(wanted, _DEEPER if is_first else 1.0) / self.excess, 1e-12)

    def learn(self, result: KrylovResult, is_first: bool) -> None:
        """Take up a solve."""
        self._is_known |= result.cycles > 1
        known = self.excess * (_FADING if is_first else 1.0)
        self.excess = max(known, result.excess / UNDERESTIMATE, 1.0)


class _JointNorm(RelativeNorm):
    """The norm of a flat array, which holds u and then g."""

    def __init__(
        self, inner: RelativeNorm, shape: tuple[int, ...], extension: Extension, old: Floats
    ) -> None:
        self.nodes, self.inner, self._shape, self._blocks = (
            inner.nodes,
            inner,
            shape,
            extension.blocks,
        )
        sizes = self.nodes.max([np.abs(old[rows]).max(initial=0.0) for rows, _ in self._blocks])
        self._least = np.maximum(NEGLIGIBLE * sizes, extension.noise / ROUNDING)
        self._own_least = extension.own_noise / ROUNDING

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        end = self._shape[0] * self._shape[1]
        return x[:end].reshape(self._shape), x[end:]

    def further_sizes(self, g: Floats) -> Floats:
        g = np.abs(g)
        local = [g[rows][part].max(initial=0.0) for rows, parts in self._blocks for part in parts]
        return self.nodes.max([size if size == size else np.inf for size in local])

    def sizes(self, vector: Floats) -> Floats:
        u, g = self.split(vector)
        return np.concatenate([self.inner.sizes(u), self.further_sizes(g)])

    def observe(self, u: Floats) -> None:
        """A part is measured on a share of its field's size at least, as a fluid at rest must."""
        sizes, counts = self.further_sizes(self.split(u)[1]), [len(p) for _, p in self._blocks]
        if counts:
            largest = np.maximum.reduceat(sizes, np.cumsum([0, *counts[:-1]]))
            sizes = np.maximum(sizes, np.maximum(NEGLIGIBLE * largest, self._least).repeat(counts))
        self.scales = np.concatenate([np.maximum(self.inner.scales, self._own_least), sizes])


class Coupled:
    """Newton's steps for all unknowns. It is a `Linearisation` in flat arrays, and an `Outer`.

    Attributes:
        is_slow: Whether the last linear solve ran out of iterations.
        is_at_rest: Whether the last step left the energy's unknowns as they were.
    """

    is_exact = False

    def __init__(self, energy: EnergyBlock, extension: Extension, newton: Newton) -> None:
        self._energy, self._extension, self._newton = energy, extension, newton
        self.is_slow = self.is_at_rest = False
        self._gmres: GMRES | None = None

    def run(
        self, guess: tuple[Point, Floats], old: tuple[Floats, Floats], recorder: Recorder
    ) -> tuple[Point, Floats] | None:
        """The solution and its g, from a guess and the old values; None if the method fails."""
        (u, dual), g = guess
        self.norm = _JointNorm(self._energy.norm, u.shape, self._extension, old[1])
        self._guess, self._old = (np.append(*pair) for pair in ((u, g), old))
        self._renews, self._is_first = False, True
        found = self._newton.solve(self, Point(self._guess, dual), self._old, recorder)
        if found is None:
            return None
        u, g = self.norm.split(found.u)
        return Point(u, found.dual), g

    def step(
        self, point: Point, forcing: LinearGoal, recorder: Recorder, outer: Any = None
    ) -> NewtonStep:
        """See `Linearisation`."""
        norm, (self._x, self._dual) = self.norm, point
        u, g = norm.split(point.u)
        self._extension.linearise(inner := Point(u, point.dual), g, self._renews, recorder)
        self._inner = self._energy.at(inner)
        step = self._inner.step(inner, forcing, recorder, self)
        norm.observe(x := np.append(step.u, g + self._dg))
        changes = np.append(step.changes, norm.further_sizes(self._dg))
        errors = np.append(step.errors, UNDERESTIMATE * norm.further_sizes(self._error))
        correction = norm.relative(changes) if step.correction < np.inf else np.inf
        self._renews, self.is_at_rest = correction > SIMILAR, step.correction < NOISE
        return NewtonStep(
            x,
            step.dual,
            correction,
            norm.relative(errors),
            step.converged,
            changes,
            errors,
            step.hangs,
        )

    def confirms(self, point: Point, error: float) -> bool:
        """The further blocks have checked their own solves."""
        return self._inner.confirms(Point(self.norm.split(point.u)[0], point.dual), error)

    def solve(self, block: Block, forcing: LinearGoal, moved: Floats | None) -> KrylovResult:
        """See `Outer`."""
        extension, end = self._extension, len(block.weights)
        g = self.norm.split(self._x)[1]
        if self._gmres is None:
            self._gmres = GMRES(end + len(g), self.norm.nodes.sum)

        def operator(x: Floats, y: Floats) -> None:
            block.respond(x[:end], extension.loads_along(*block.changes(x[:end]), x[end:]), y[:end])
            extension.respond(*block.changes(x[:end] - y[:end]), x[end:], y[end:])

        first = self._gmres.first_guess
        loads = None if moved is None else extension.loads_along(moved, 0 * self._dual.w, 0 * g)
        block.respond(None, loads, first[:end])
        du, dw = block.changes(first[:end])
        extension.respond(du if moved is None else du + moved, dw, None, first[end:])
        weights, distance = self._weights(block.weights, first, du)
        tolerance = min(max(forcing.relative, self._newton.trust * _OF_GOAL / distance), LOOSEST)
        feedback = extension.feedback
        tolerance = feedback.tolerance(tolerance, self._is_first)
        found = self._gmres.solve(operator, weights, tolerance, _MOST_ITERATIONS)
        feedback.learn(found, self._is_first)
        self._is_first, error = False, feedback.excess * found.error
        self._dg, self._error = found.x[end:].copy(), error[end:]
        self.is_slow = not found.converged and found.cycles == _MOST_ITERATIONS
        return found._replace(x=found.x[:end], error=error[:end])

    def loads_after(self, du: Floats, dw: Floats) -> Loads | None:
        """See `Outer`."""
        return self._extension.loads_along(du, dw, self._dg)

    def _weights(self, pivots: Floats, first: Floats, du: Floats) -> tuple[Floats, float]:
        """A norm in which each block of the first sweep is as long as its distance from the goal,
        and the largest of those distances."""
        norm, end, count = self.norm, len(pivots), len(self.norm.inner.parts)
        change = np.append(du, first[end:])
        norm.observe(self._x + change)
        goals = self._newton.accuracy.goals(norm, self._x + change, self._guess, self._old)
        distances = norm.sizes(change) / np.where(goals > 0, goals, np.inf)
        distances = np.append(distances[:count].max(), distances[count:])
        weights = np.append(pivots, np.ones(len(first) - end))
        places = [(slice(0, end), slice(None))]
        for rows, parts in self._extension.blocks:
            places += [(slice(end + rows.start, end + rows.stop), part) for part in parts]
        terms = weights * first**2
        squares = norm.nodes.sum([terms[rows][part].sum() for rows, part in places])
        for (rows, part), distance, square in zip(places, distances, squares, strict=True):
            weights[rows][part] *= distance**2 / square if square > 0 else 0.0
        return weights, float(distances.max()) or 1.0
