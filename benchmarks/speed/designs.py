"""pyadjoint's heat conductor, designed by the package and by L-BFGS-B on plain DOLFINx."""

import math
import time
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.optimize import Bounds, minimize
from ufl import dot, dx, grad

import dolfinx_nsn as nsn
from benchmarks.models.linear_solvers import SOLVERS

SOURCE, SMOOTHING = 0.01, 1e-8
# The share by which the peer's volume may exceed the limit.
_SLACK = 1e-3
# The peer's forms are compiled as the package's are.
_FLAGS = ["-O3", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]
_compile = partial(fem.form, jit_options={"cffi_extra_compile_args": _FLAGS})


class Conductor:
    """The temperature, the material at its start, and the forms."""

    def __init__(self, n, volume=0.4):
        space = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
        self.heat, self.a = fem.Function(space), fem.Function(space)
        self.a.x.array[:], self.volume, self.v = volume, volume, ufl.TestFunction(space)
        cold = fem.locate_dofs_geometrical(space, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
        self.bcs = [fem.dirichletbc(0.0, cold, space)]
        self.cost = (SOURCE * self.heat + SMOOTHING * grad(self.a) ** 2) * dx

    def conduction(self, heat, v, multiplied_out=False):
        """For the peer, the power is multiplied out, which spares FFCx's kernels a slow call."""
        power = math.prod([self.a] * 5) if multiplied_out else self.a**5
        return (0.001 + 0.999 * power) * dot(grad(heat), grad(v)) * dx

    def problem(self, **settings):
        a, state = self.a, self.conduction(self.heat, self.v) == SOURCE * self.v * dx
        constraints = [state, a >= 0, a <= 1, nsn.at_most(a * dx, self.volume)]
        return nsn.MinimizationProblem(
            self.cost, [self.heat, a], constraints=constraints, bcs=self.bcs, local=True, **settings
        )


class Settings(NamedTuple):
    """The peer's linear solver, and its augmented Lagrangian for the volume.

    These were the fastest of some twenty on 244 x 244 cells with the volume 0.4.

    Attributes:
        penalty: That of a relative excess, as a multiple of the first cost.
        steps: How many L-BFGS-B takes before the multiplier is updated.
    """

    solver: str = "cg-gamg"
    penalty: float = 0.3
    steps: int = 60


class _Done(Exception):
    pass


def l_bfgs_b(model, settings, wanted, seconds):
    """The least feasible cost and the solves, once that is `wanted` or the seconds are spent.

    It knows that the problem is self-adjoint, and so solves no adjoint.
    """
    began, (heat, a), space = time.process_time(), (model.heat, model.a), model.a.function_space
    conduction = _compile(model.conduction(ufl.TrialFunction(space), model.v, True))
    cost = _compile(model.cost)
    slope = _compile(ufl.derivative(model.cost - model.conduction(heat, heat, True), a))
    matrix, load = petsc.create_matrix(conduction), petsc.assemble_vector(fem.form(model.v * dx))
    shares = load.array / model.volume
    load.scale(SOURCE)
    petsc.set_bc(load, model.bcs)
    solver, options = PETSc.KSP().create(), PETSc.Options("design_")
    solver.setOptionsPrefix("design_")
    for key, value in SOLVERS[settings.solver].options.items():
        options[key] = 1e-6 if key == "ksp_rtol" else value
    solver.setFromOptions()
    solver.setInitialGuessNonzero(solver.getType() != "preonly")
    costs, best, multiplier = [], np.inf, 0.0

    def lagrangian(values):
        nonlocal best
        a.x.array[:] = values
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, conduction, model.bcs).assemble()
        solver.setOperators(matrix)
        solver.solve(load, heat.x.petsc_vec)
        costs.append(fem.assemble_scalar(cost))
        excess = shares @ values - 1
        best = min(best, costs[-1]) if excess <= _SLACK else best
        if best <= wanted or time.process_time() - began > seconds:
            raise _Done
        price = max(multiplier + settings.penalty * excess, 0.0)
        value = costs[-1] / costs[0] + price**2 / (2 * settings.penalty)
        gradient = fem.assemble_vector(slope).array / costs[0] + price * shares
        # Without this factor, its first steps and its tolerances would depend on the mesh.
        return len(values) * value, len(values) * gradient

    try:
        while True:
            limits = {"maxiter": settings.steps}
            found = minimize(
                lagrangian, a.x.array.copy(), jac=True, bounds=Bounds(0, 1), options=limits
            )
            a.x.array[:] = found.x
            multiplier = max(multiplier + settings.penalty * (shares @ found.x - 1), 0.0)
    except _Done:
        return best, len(costs)


def race(n, volume):
    """Seconds, solves and costs. The peer is stopped as soon as it is within 1% of the package."""
    Conductor(104).problem().solve()  # Loads the kernels.
    l_bfgs_b(Conductor(8), Settings(), np.inf, 0.0)
    model, began = Conductor(n, volume), time.process_time()
    (problem := model.problem()).solve()
    ours, cost = time.process_time() - began, problem.energy()
    model, began = Conductor(n, volume), time.process_time()
    reached, solves = l_bfgs_b(model, Settings(), 1.01 * cost, 10 * ours)
    peer = time.process_time() - began
    return {
        "seconds": ours,
        "steps": problem.report.iterations,
        "cost": cost,
        "the peer's": {"seconds": peer, "solves": solves, "cost": reached},
        "speed-up": peer / ours,
    }


def steps(*sizes):
    """The package's steps on each mesh, and how far its cost is above a stationary point's."""
    found = {}
    for n in sizes:
        default = Conductor(n).problem()
        further = Conductor(n).problem(options=nsn.Options(tolerance=1e-3, max_iterations=1000))
        default.solve(), further.solve()
        found[n] = {
            "steps": default.report.iterations,
            "cost": default.energy(),
            "steps to a tolerance": further.report.iterations,
            "excess": default.energy() / further.energy() - 1,
        }
    return found
