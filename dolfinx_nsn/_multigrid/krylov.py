"""GMRES with the preconditioner on the left.

A multigrid cycle turns a residual into an estimate of the error. So this variant minimises and
reports an error in the solution's own units, and it stores one basis only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from dolfinx_nsn._algebra.jit import Floats

_RESTART = 40


class KrylovResult(NamedTuple):
    """A solution, an estimate of its error, and the number of preconditioner applications."""

    x: Floats
    error: Floats
    cycles: int
    converged: bool


def gmres(
    first_guess: Floats,
    operator: Callable[[Floats], Floats],
    weights: Floats,
    add_over_ranks: Callable[[Any], Any],
    tolerance: float,
    max_cycles: int,
) -> KrylovResult:
    """Solve `operator(x) = first_guess` to a relative tolerance.

    Args:
        first_guess: The preconditioned right side, as a flat array. It is overwritten.
        operator: The matrix and then the preconditioner; returns a new array.
        weights: The diagonal of the inner product; zero on ghosts.
        add_over_ranks: The sum of a small array over all ranks.
        tolerance: The wanted error relative to the first guess.
        max_cycles: When to give up.
    """

    def norm(vector: Floats) -> float:
        return float(np.sqrt(add_over_ranks(np.dot(weights * vector, vector))))

    x, residual, cycles = np.zeros_like(first_guess), first_guess, 1
    size = norm(residual)
    goal, rate = tolerance * size, 1.0
    while size * rate > goal and cycles < max_cycles:
        residual /= size
        basis = [residual]
        hessenberg, target = np.zeros((_RESTART + 1, _RESTART)), np.zeros(_RESTART + 1)
        target[0] = size
        for k in range(min(_RESTART, max_cycles - cycles)):
            vector = operator(basis[k])
            cycles += 1
            for _ in range(1 if k < 4 else 2):  # A long basis needs orthogonalising twice.
                weighted = weights * vector
                overlaps = add_over_ranks([np.dot(weighted, other) for other in basis])
                vector = _add_combination(vector, -overlaps, basis)
                hessenberg[: k + 1, k] += overlaps
            length = hessenberg[k + 1, k] = norm(vector)
            if not np.isfinite(length):
                return KrylovResult(x, vector, cycles, False)
            vector /= length or 1.0
            basis.append(vector)
            small = hessenberg[: k + 2, : k + 1]
            coefficients = np.linalg.lstsq(small, target[: k + 2])[0]
            remainder = target[: k + 2] - small @ coefficients
            previous, size = size, float(np.linalg.norm(remainder))
            rate = min(size / previous, 1.0)
            if size * rate <= goal:
                break
        x = _add_combination(x, coefficients, basis)
        residual = _add_combination(np.zeros_like(x), remainder, basis)
    # The preconditioned residual is one more step, for free.
    x += residual
    residual *= rate
    return KrylovResult(x, residual, cycles, size * rate <= goal)


def _add_combination(x: Floats, coefficients: Floats, basis: list[Floats]) -> Floats:
    if len(x):
        for coefficient, vector in zip(coefficients, basis, strict=False):
            x = daxpy(vector, x, a=coefficient)
    return x
