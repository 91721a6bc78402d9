"""Spoils the solvers' shortcuts on purpose. The answers must stay the same."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from algebraic import Algebraic
from checks import (
    COMM,
    assert_obstacle_step,
    dirichlet,
    function,
    gather,
    obstacle_energy,
    ripple,
    square,
)

import dolfinx_nsn as nsn
from benchmarks import problems, sweep
from dolfinx_nsn._multigrid.kronecker import KroneckerMultigrid
from dolfinx_nsn._solvers.convex import nested
from dolfinx_nsn._solvers.convex.solver import Goal
from dolfinx_nsn._solvers.linear import solver as linear
from dolfinx_nsn._stepping.scheme import Scheme

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spoil_directions(monkeypatch, rng, change):
    """Every cheap direction is wrong, and claims to be accurate."""
    solve, cycle = linear.LinearSolver.solve, linear.LinearSolver.cycle

    def spoiled_solve(self, forcing):
        found = solve(self, forcing)
        if forcing.relative < 1e-9 or not self.system.dual:
            return found
        w = change(found.w, rng)
        self.system.nodes.update(w)
        return found._replace(primal=change(found.primal, rng), w=w)

    def spoiled_cycle(self, **settings):
        return change(cycle(self, **settings), rng)

    monkeypatch.setattr(linear.LinearSolver, "solve", spoiled_solve)
    monkeypatch.setattr(linear.LinearSolver, "cycle", spoiled_cycle)


def spoil_levels(monkeypatch, rng):
    monkeypatch.setattr(linear, "SETTLED", 1e30)


def spoil_start(monkeypatch, rng):
    prolong = nested.Coarsening.prolong

    def spoiled(self, coarse):
        return 100 * np.sin(1e3 * prolong(self, coarse) + COMM.bcast(rng.random()))

    monkeypatch.setattr(nested.Coarsening, "prolong", spoiled)


WRONG_DIRECTIONS = {
    "reversed": lambda x, rng: -x,
    "noisy": lambda x, rng: x * rng.normal(1, 3, x.shape),
    "short": lambda x, rng: 1e-9 * x,
    "huge": lambda x, rng: 1e200 * x,
    "undefined": lambda x, rng: np.where(x != 0, np.nan, 0.0),
}


def spoil(kind, monkeypatch):
    rng = np.random.default_rng(5 + COMM.rank)
    if kind in WRONG_DIRECTIONS:
        spoil_directions(monkeypatch, rng, WRONG_DIRECTIONS[kind])
    else:
        {"levels": spoil_levels, "start": spoil_start}[kind](monkeypatch, rng)


def disc_steps(hierarchy):
    u = problems.discs_start(hierarchy.finest, seed=3)
    flow = nsn.CahnHilliard(
        obstacle_energy(u, 4e-3), u, dt=8e-3, constraints=[abs(u) <= 1], hierarchy=hierarchy
    )
    fallbacks = sum(assert_obstacle_step(flow, 4e-3).fallbacks for _ in range(2))
    return gather(u), fallbacks


def spiral(hierarchy):
    u, psi, bc = problems.obstacle_data(problems.Spiral, hierarchy.finest)
    problem = nsn.MinimizationProblem(
        dirichlet(u), u, constraints=[u >= psi], bcs=[bc], hierarchy=hierarchy
    )
    return gather(problem.solve()), problem.report.fallbacks


@pytest.mark.parametrize("kind", [*WRONG_DIRECTIONS, "levels", "start"])
@pytest.mark.parametrize(("solve", "tolerance"), [(disc_steps, 1e-8), (spiral, 1e-10)])
def test_spoiled_shortcuts_change_no_answer(solve, tolerance, kind, monkeypatch):
    hierarchy = problems.discs_hierarchy(32)
    sound, _ = solve(hierarchy)
    spoil(kind, monkeypatch)
    spoiled, fallbacks = solve(hierarchy)
    # Two steps on each side, each within twice its tolerance.
    assert np.abs(spoiled - sound).max() <= 8 * tolerance * np.abs(sound).max()
    assert fallbacks > 0 or kind not in WRONG_DIRECTIONS


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("solve", "tolerance"), [(disc_steps, 1e-8), (spiral, 1e-10)])
def test_all_ranks_fall_back_together(solve, tolerance, monkeypatch):
    test_spoiled_shortcuts_change_no_answer(solve, tolerance, "undefined", monkeypatch)


def spoil_rough_solves(kind, monkeypatch):
    """The same for what only a run without dt does: rough solves, kept levels and guesses."""
    rng, change = np.random.default_rng(7 + COMM.rank), WRONG_DIRECTIONS.get(kind)
    solve, apply, formula = linear.LinearSolver.solve, KroneckerMultigrid.apply, Scheme.formula

    def spoiled_solve(self, forcing):
        found = solve(self, forcing)
        if not forcing.rough:
            return found
        w = change(found.w, rng)
        self.system.nodes.update(w)
        return found._replace(primal=change(found.primal, rng), w=w)

    def spoiled_cycle(self, b, x):
        apply(self, b, x)
        x[:] = change(x, rng)

    def spoiled_formula(*arguments):
        found = formula(*arguments)
        return replace(found, potentials={n: 3 - 10 * w for n, w in found.potentials.items()})

    if change:
        monkeypatch.setattr(linear.LinearSolver, "solve", spoiled_solve)
        monkeypatch.setattr(KroneckerMultigrid, "apply", spoiled_cycle)
    else:
        monkeypatch.setattr(Scheme, "formula", spoiled_formula)
        spoil_levels(monkeypatch, rng)


def default_run(kind, is_bounded):
    u = function(square(20), lambda x: 0.5 * ripple(x))
    energy, start = obstacle_energy(u, 8e-3) + (0 if is_bounded else u**4 / 4 * ufl.dx), gather(u)
    flow = kind(energy, u, constraints=[abs(u) <= 1] * is_bounded)
    flow.run(until=0.03 if kind is nsn.CahnHilliard else 3.0)
    return gather(u) - start


@pytest.mark.parametrize("kind", [*WRONG_DIRECTIONS, "guesses"])
@pytest.mark.parametrize("is_bounded", [True, False])
@pytest.mark.parametrize("flow", [nsn.CahnHilliard, nsn.AllenCahn])
def test_spoiled_shortcuts_leave_a_default_run_within_its_accuracy(
    flow, is_bounded, kind, monkeypatch
):
    sound = default_run(flow, is_bounded)
    spoil_rough_solves(kind, monkeypatch)
    assert np.linalg.norm(default_run(flow, is_bounded) - sound) <= 0.02 * np.linalg.norm(sound)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("is_bounded", [True, False])
def test_all_ranks_of_a_default_run_fall_back_together(is_bounded, monkeypatch):
    test_spoiled_shortcuts_leave_a_default_run_within_its_accuracy(
        nsn.CahnHilliard, is_bounded, "undefined", monkeypatch
    )


def test_coarse_levels_that_amplify_do_not_stall_the_discs():
    ((steps, _, _),) = sweep.run(sweep.Group(160, 1, 1, [(7, 0.0)]))
    assert steps[0] <= 13 and max(steps[1:]) <= 7


def test_limits_count_for_each_solve():
    u = function(square(24))
    problem = Algebraic(nsn.MinimizationProblem(dirichlet(u) + u**2 / 2 * ufl.dx, u))
    problem.objective.load = problem.objective.load + 1.0
    while len(problem.recorder.history) <= nsn.Options().max_iterations:
        problem.u = 0 * problem.u
        problem.solve(Goal(tolerance=1e-8))
        assert problem.recorder.history[-1].error <= 1e-8
