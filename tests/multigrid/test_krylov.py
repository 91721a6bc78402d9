"""GMRES against dense solves, in short runs and across restarts."""

import numpy as np
import pytest

from dolfinx_nsn._multigrid.krylov import GMRES


def solved(matrix, b, weights, tolerance, max_cycles=2000):
    solver = GMRES(len(b), np.asarray)
    solver.first_guess[:] = b
    return solver.solve(lambda x, y: np.matmul(matrix, x, out=y), weights, tolerance, max_cycles)


@pytest.mark.parametrize(("spread", "least_cycles"), [(1e-3, 2), (0.3, 9), (0.95, 45)])
def test_the_solution_and_its_error_estimate(spread, least_cycles):
    rng, n = np.random.default_rng(0), 1500
    matrix = np.diag(1 + spread * rng.uniform(-1, 1, n)) + 1e-3 * spread * rng.normal(size=(n, n))
    b, weights = rng.normal(size=n), rng.uniform(0.5, 2, n)
    result = solved(matrix, b, weights, 1e-9)
    error = np.abs(result.x - np.linalg.solve(matrix, b)).max()
    assert result.converged and result.cycles >= least_cycles
    assert error < 1e-6 and error < 100 * np.abs(result.error).max()


@pytest.mark.parametrize("size", [0.0, 1e-120, 1e120])
def test_an_exact_preconditioner_in_any_units(size):
    b = size * np.arange(5.0)
    result = solved(np.eye(5), b, np.ones(5), 1e-10)
    assert result.converged and result.cycles <= 2
    assert np.allclose(result.x, b, rtol=1e-14, atol=0)


def test_giving_up_is_reported():
    shift = np.roll(np.eye(60), 1, axis=0)
    result = solved(shift, np.eye(60)[0], np.ones(60), 1e-6, max_cycles=50)
    assert not result.converged and result.cycles == 50 and np.isfinite(result.x).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("entry", "size"),
    [(np.nan, 1), (np.inf, 1), (1e300, 1e100), (1, np.inf), (1, np.nan), (1, 1e200)],
)
def test_numbers_that_are_not_finite_end_the_solve_quietly(entry, size):
    matrix = np.diag([1.0, 2.0, 3.0, entry])
    result = solved(matrix, np.full(4, float(size)), np.ones(4), 1e-10)
    assert not result.converged and not result.x.any() and np.isinf(result.error).all()


@pytest.mark.filterwarnings("error")
def test_a_singular_operator_ends_the_solve():
    result = solved(np.zeros((4, 4)), np.ones(4), np.ones(4), 1e-10)
    assert not result.converged and result.cycles == 2 and np.isfinite(result.x).all()
