"""GMRES with the preconditioner on the left.

A multigrid cycle turns a residual into an estimate of the error. So this variant minimises and
reports an error in the solution's own units, and it stores one basis only.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.intrinsics import flat, shifted
from dolfinx_nsn._algebra.jit import summing_kernel

# Writes the image of its first argument to its second.
type Operator = Callable[[Floats, Floats], None]

# Bounds the memory of the basis. Multigrid rarely needs as many cycles.
_RESTART = 40
# The items of each vector that stay in the cache while the basis streams past.
_PIECE = 1024
# GMRES extrapolates its last rate, and the slowest modes come last. Against direct solves, the
# true error was one to three times its estimate.
UNDERESTIMATE = 2.0
# One faster cycle is luck, and says too little about the next.
_BEST_RATE = 0.1


class KrylovResult(NamedTuple):
    """A solution, an estimate of its error, and the number of preconditioner applications.

    `digits` is how many the estimate has gained on the first guess, and `rate` what the next
    solve may assume that a cycle leaves of it. `excess` is the most that the error of an iterate
    has turned out to exceed that estimate. `gain` is the solution's component along the first
    guess, as a multiple of that. The next solve overwrites the arrays.
    """

    x: Floats
    error: Floats
    cycles: int
    converged: bool
    digits: float
    rate: float = 1.0
    excess: float = 1.0
    gain: float = 1.0


class GMRES:
    """Solves for flat arrays of one length, and keeps its basis' memory from solve to solve.

    Args:
        length: The number of local unknowns.
        add_over_ranks: The sum of a small array over all ranks.
    """

    def __init__(self, length: int, add_over_ranks: Callable[[Floats], Floats]) -> None:
        self._basis, self._sum = np.empty((8, length)), add_over_ranks

    @property
    def first_guess(self) -> Floats:
        """Where the caller writes the preconditioned right side."""
        return self._basis[0]

    @np.errstate(all="ignore")
    def solve(
        self,
        operator: Operator,
        weights: Floats,
        tolerance: float,
        max_cycles: int,
        rate: float = 1.0,
    ) -> KrylovResult:
        """Solve `operator(x) = first_guess` to a relative tolerance.

        x minimises the weighted norm of first_guess - operator(x) over a Krylov space. If any
        number overflows or is NaN, the result is x = 0 with an infinite error, and not converged.

        Args:
            operator: Writes the preconditioned product of its first argument to its second.
            weights: The diagonal of the inner product; zero on ghosts.
            tolerance: The wanted error relative to the first guess.
            max_cycles: When to give up.
            rate: What a cycle is known to gain, from a solve with nearly the same operator.
        """
        size = self._norm(weights)
        if not np.isfinite(size):
            return self._failure(1)
        first_size, excess, gain = size, 1.0, 1.0
        goal, cycles, earlier = tolerance * size, 1, None
        coefficients, remainder = np.zeros(1), np.ones(1)
        while size * rate > goal and cycles < max_cycles:
            if cycles > 1:
                _combine(self._basis, coefficients, remainder, 1.0)
                earlier = self._basis[0] + (0.0 if earlier is None else earlier)
                self._basis[0] = self._basis[1]
            # The basis is not normalised, which would take one more pass over each vector.
            lengths = np.zeros(_RESTART + 1)
            hessenberg, target = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
            lengths[0] = target[0] = size
            iterates, estimates = np.zeros((_RESTART + 1, _RESTART + 1)), [size]
            for k in range(min(_RESTART, max_cycles - cycles)):
                hessenberg[: k + 2, k] = self._extend(k, operator, weights, lengths)
                cycles += 1
                if not np.isfinite(hessenberg[: k + 2, k]).all():
                    return self._failure(cycles)
                small = hessenberg[: k + 2, : k + 1]
                coefficients = np.append(np.linalg.lstsq(small, target[: k + 2])[0], 0.0)
                remainder = target[: k + 2] - small @ coefficients[:-1]
                previous, size = size, float(np.linalg.norm(remainder))
                rate = min(max(size / previous, _BEST_RATE), 1.0)
                iterates[k + 1, : k + 2] = coefficients
                estimates.append(size)
                if size * rate <= goal:
                    break
                if lengths[k + 1] == 0.0:  # The operator is singular, and the space exhausted.
                    max_cycles = cycles
                    break
            errors = np.linalg.norm(iterates[: k + 1] - iterates[k + 1], axis=1)
            excess = max(excess, (errors / estimates[:-1]).max())
            units = np.where(lengths > 0, lengths, 1.0)[: len(remainder)]
            coefficients, remainder = coefficients / units, remainder / units
            gain = coefficients[0] + remainder[0] if earlier is None else gain
        # The preconditioned residual is one more step, for free.
        _combine(self._basis, coefficients + remainder, remainder, rate)
        if earlier is not None:
            self._basis[0] += earlier
        digits = -np.log10(max(size * rate / first_size, 1e-16)) if first_size else 16.0
        known = rate if cycles > 1 else 1.0
        return KrylovResult(
            self._basis[0], self._basis[1], cycles, size * rate <= goal, digits, known, excess, gain
        )

    def _failure(self, cycles: int) -> KrylovResult:
        self._basis[0], self._basis[1] = 0.0, np.inf
        return KrylovResult(self._basis[0], self._basis[1], cycles, False, 0.0)

    def _norm(self, weights: Floats) -> float:
        return float(np.sqrt(self._sum(_subtract(self._basis, np.zeros(0), weights))))

    def _extend(self, k: int, operator: Operator, weights: Floats, lengths: Floats) -> Floats:
        """Add basis vector k + 1 and its length. Returns the column of the Hessenberg matrix."""
        if k + 1 == len(self._basis):
            shorter, self._basis = self._basis, np.empty((2 * k + 3, self._basis.shape[1]))
            self._basis[: k + 1] = shorter
        operator(self._basis[k], self._basis[k + 1])
        column = np.zeros(k + 2)
        for _ in range(1 if k < 4 else 2):  # A long basis needs orthogonalising twice.
            overlaps = np.zeros(k + 1)
            _overlaps(self._basis, weights, overlaps)
            overlaps = self._sum(overlaps) / lengths[: k + 1]
            square = _subtract(self._basis, overlaps / lengths[: k + 1], weights)
            column[:-1] += overlaps
        column[-1] = lengths[k + 1] = np.sqrt(self._sum(square))
        return column / lengths[k]


@summing_kernel
def _overlaps(basis: Floats, weights: Floats, result: Floats) -> None:
    """Add the products of the first vectors with the one after them."""
    n, count = basis.shape[1], len(result)
    for first in range(0, n, _PIECE):
        last, weight = shifted(flat(basis), count * n + first), shifted(flat(weights), first)
        for j in range(count):
            other, total = shifted(flat(basis), j * n + first), 0.0
            for i in range(min(_PIECE, n - first)):
                total += weight[i] * last[i] * other[i]
            result[j] += total


@summing_kernel
def _subtract(basis: Floats, coefficients: Floats, weights: Floats) -> float:
    """Take a combination of the first vectors off the one after them. Returns its squared norm."""
    n, count, total = basis.shape[1], len(coefficients), 0.0
    for first in range(0, n, _PIECE):
        last, weight = shifted(flat(basis), count * n + first), shifted(flat(weights), first)
        for j in range(count):
            other, coefficient = shifted(flat(basis), j * n + first), coefficients[j]
            for i in range(min(_PIECE, n - first)):
                last[i] -= coefficient * other[i]
        for i in range(min(_PIECE, n - first)):
            total += weight[i] * last[i] * last[i]
    return total


@summing_kernel
def _combine(basis: Floats, coefficients: Floats, others: Floats, factor: float) -> None:
    """Replace the first two vectors by a combination, and by `factor` times another."""
    n, count = basis.shape[1], len(coefficients)
    for first in range(0, n, _PIECE):
        x, y = shifted(flat(basis), first), shifted(flat(basis), n + first)
        a, b = coefficients[0], factor * others[0]
        c, d = (coefficients[1], factor * others[1]) if count > 1 else (0.0, 0.0)
        for i in range(min(_PIECE, n - first)):
            second = y[i] if count > 1 else 0.0
            x[i], y[i] = a * x[i] + c * second, b * x[i] + d * second
        for j in range(2, count):
            other, a, b = shifted(flat(basis), j * n + first), coefficients[j], factor * others[j]
            for i in range(min(_PIECE, n - first)):
                x[i] += a * other[i]
                y[i] += b * other[i]
