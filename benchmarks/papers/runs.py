"""The experiments. Each yields flat rows, and takes `quick` for a run on tiny meshes.

A level counts the refinements of a single square, so its mesh has 2^level squares each way.
"""

from functools import cache
from itertools import islice, product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from benchmarks import adaptivity, baselines, problems

G, DT = problems.DISCS_G[2], problems.DISCS_DT[2]
THETAS = (1e-9, 1e-7, 1e-5, 1e-3, 0.1, 1.0, 10.0, 100.0)
BASELINE_ERROR = 1e-8
# An undamped iteration may cycle for ever.
UNDAMPED_STEPS = 100


@cache
def meshes(level, diagonal="crossed"):
    """The hierarchy on (-1, 1)^2."""
    return problems.hierarchy_of(lambda n: problems.square(n, diagonal=diagonal), 2**level)


def counts(solve):
    """The counts of the report that `solve` returns; or, if it fails, its message."""
    try:
        report = solve()
    except nsn.ConvergenceError as error:
        return {"newton": None, "tnnmg": None, "failure": str(error)}
    return {
        "newton": report.iterations,
        "tnnmg": report.tnnmg_iterations,
        "cycles": report.linear_iterations,
        "errors": [step.error for step in report.history],
        "damped": sum(step.step_size < 1 for step in report.history),
    }


def time_steps(flow, steps, **labels):
    """A row for each time step, up to the first that fails."""
    for step in range(1, steps + 1):
        row = {**labels, "step": step, **counts(flow.step)}
        yield row
        if "failure" in row:
            return


def discs_steps(level, theta, anisotropic, nested):
    hierarchy = meshes(level)
    u = problems.discs_start(hierarchy.finest)
    energy = problems.discs_energy(u, theta and fem.Constant(hierarchy.finest, theta), anisotropic)
    flow = nsn.CahnHilliard(
        energy, u, dt=DT, constraints=[abs(u) <= 1], hierarchy=hierarchy if nested else None
    )
    return time_steps(flow, 4, level=level, theta=theta, anisotropic=anisotropic, hierarchy=nested)


def discs(quick):
    """Thesis 7.1.1 and 7.1.2: the random discs with the obstacle potential, under refinement."""
    levels = [4] if quick else range(4, 10)
    for level, anisotropic, nested in product(levels, (False, True), (True, False)):
        yield from discs_steps(level, 0.0, anisotropic, nested)


def temperature(quick):
    """Thesis 7.1.3: the same with the logarithmic potential."""
    both = (False, True)
    cases = [
        *product([7], THETAS, both, both),
        *product([8], THETAS, both, [True]),
        *product([9], [1e-3, 0.1], [False], [True]),
    ]
    for case in product([4], [1e-3, 1.0], [False], [True]) if quick else cases:
        yield from discs_steps(*case)


def adaptive(quick):
    """Thesis 7.2: the first time step on adaptive meshes."""
    if quick:
        model = adaptivity.thesis_model(adaptivity.circle_start, g=1e-2)
        results = {("circle", False): adaptivity.first_step(model, (0.4, 0.2))}
    else:
        results = adaptivity.thesis()
    for (example, anisotropic), rows in results.items():
        for row in rows:
            yield {
                "example": example,
                "anisotropic": anisotropic,
                "nodes": int(row["nodes"]),
                "estimate": row["estimate"],
                "newton": row["iterations"],
                "tnnmg": row["tnnmg_iterations"],
            }


def desired_state(x):
    return 1e-3 * np.where(x[0] < 0.75, np.where(x[1] < 0.5, 4, -10), np.where(x[1] < 0.5, -2, 50))


def control_report(msh, epsilon, **keywords):
    """Solve the control problem from zero. As in the paper, the state's mass matrix is lumped."""
    y = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="y")
    c = fem.Function(fem.functionspace(msh, ("DG", 0)), name="c")
    target, v = fem.Function(c.function_space), ufl.TestFunction(y.function_space)
    target.interpolate(desired_state)
    vertex = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    energy = y**2 / 2 * vertex + (fem.Constant(msh, epsilon) / 2 * c**2 - target * y) * ufl.dx
    state = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx == c * v * ufl.dx
    msh.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(
        y.function_space, 1, mesh.exterior_facet_indices(msh.topology)
    )
    bcs = [fem.dirichletbc(0.0, edge, y.function_space)]
    problem = nsn.MinimizationProblem(
        energy, [y, c], constraints=[abs(c) <= 1, state], bcs=bcs, **keywords
    )
    problem.solve()
    return problem.report


def control(quick):
    """Set-valued saddle points, 6.1: optimal control with a bounded control."""
    coarse = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1, diagonal=mesh.DiagonalType.crossed)
    for level in [3] if quick else range(3, 8):
        hierarchy = nsn.MeshHierarchy(coarse, level)

        def from_zero(hierarchy=hierarchy, **options):
            options = nsn.Options(nested_iteration=False, **options)
            return {"hierarchy": hierarchy, "options": options}

        methods = {
            "bisection": from_zero(),
            "Armijo": from_zero(damping="armijo"),
            "undamped": from_zero(damping="none", max_iterations=UNDAMPED_STEPS),
            "no hierarchy": {},
        }
        for epsilon, (method, keywords) in product(
            [1e-4] if quick else [1e-4, 1e-8], methods.items()
        ):
            result = counts(lambda: control_report(hierarchy.finest, epsilon, **keywords))  # noqa: B023
            yield {"level": level, "epsilon": epsilon, "method": method, **result}


def lumped_flow(hierarchy, u, bounded=True, **options):
    """Obstacle Cahn-Hilliard from w = 0.

    The papers' g = dt = 1e-4 on the unit square is g = dt = 4e-4 on (-1, 1)^2.
    """
    return nsn.CahnHilliard(
        problems.discs_energy(u),
        u,
        dt=G,
        constraints=[abs(u) <= 1] * bounded,
        lumped_mass=True,
        hierarchy=hierarchy,
        options=nsn.Options(nested_iteration=False, **options),
    )


def sines_flow(level, **options):
    hierarchy = meshes(level)
    u = fem.Function(fem.functionspace(hierarchy.finest, ("Lagrange", 1)), name="u")
    u.interpolate(lambda x: np.clip(2 * np.sin(2 * np.pi * x[:2]).prod(axis=0), -1, 1))
    return lumped_flow(hierarchy, u, **options)


def sines(quick):
    """Set-valued saddle points, 6.2: the first two time steps from a clipped product of sines."""
    for level in [4] if quick else range(5, 10):
        for damping in ("bisection", "armijo"):
            flow = sines_flow(level, damping=damping)
            yield from time_steps(flow, 2, level=level, method=damping)


def uzawa(quick):
    """Preconditioned Uzawa, 6: undamped Newton steps, beside the two baselines."""
    levels = {4: 2} if quick else {5: 5, 6: 5, 7: 5, 8: 30, 9: 3}
    # The baselines' budgets of iterations, by level.
    budgets = {4: (99, 99)} if quick else {5: (10**5, 10**4), 6: (10**5, 3000), 7: (10**5, 1000)}
    for level, steps in levels.items():
        hierarchy = meshes(level, "right")
        u = problems.discs_start(hierarchy.finest)
        flow = lumped_flow(hierarchy, u, damping="none", max_iterations=UNDAMPED_STEPS)
        yield from time_steps(flow, steps, level=level, method="undamped Newton")
        if level in budgets:
            yield from baseline_rows(level, budgets[level])


def baseline_rows(level, budgets):
    hierarchy = meshes(level, "right")
    exact = problems.discs_start(hierarchy.finest)
    step = baselines.Step.after(exact, G, G)
    lumped_flow(hierarchy, exact, tolerance=1e-11).step()
    methods = {"block Gauss-Seidel": baselines.block_gauss_seidel, "Uzawa": baselines.uzawa}
    for (name, method), budget in zip(methods.items(), budgets, strict=True):
        errors = []
        for u, _ in islice(method(step), budget):
            errors.append(float(f"{np.abs(u - exact.x.array).max():.3e}"))
            if errors[-1] <= BASELINE_ERROR:
                break
        yield {"level": level, "method": name, "step": 1, "errors": errors}


def phases_flow(level, count, theta=0.0):
    hierarchy = meshes(level)
    u = problems.phases_start(hierarchy.finest, count)
    energy = problems.phases_energy(u, theta and fem.Constant(hierarchy.finest, theta))
    return nsn.CahnHilliard(energy, u, dt=DT, constraints=nsn.simplex(u), hierarchy=hierarchy)


def phases(quick):
    """The discs dealt out to N phases. The paper on this model has no experiments."""
    cases = [
        *product([6, 7], range(3, 9), [0.0]),
        *product([8], [3, 5], [0.0]),
        *product([6, 7], [3], [0.1]),
    ]
    for level, count, theta in [(4, 3, 0.0)] if quick else cases:
        flow = phases_flow(level, count, theta)
        scalars = fem.functionspace(meshes(level).finest, ("Lagrange", 1))
        volumes = fem.assemble_vector(fem.form(ufl.TestFunction(scalars) * ufl.dx)).array
        values = flow.u.x.array.reshape(-1, count)
        masses = volumes @ values
        for row in time_steps(flow, 4, level=level, phases=count, theta=theta):
            yield row | {
                "sum error": np.abs(values.sum(axis=1) - 1).max(),
                "smallest": values.min(),
                "drift": np.abs(volumes @ values - masses).max() / volumes.sum(),
            }


def timings(quick):
    """The only section that reads the clock: a step against a linear solve, and against N."""
    level = 4 if quick else 9
    for size in (4, level):  # The first pass loads or compiles the kernels.
        flows = {
            "obstacle": sines_flow(size),
            "no bounds": sines_flow(size, bounded=False, directions="exact"),
        }
        reports = {name: [flow.step(), flow.step()][1] for name, flow in flows.items()}
    for name, part in ("obstacle", "total"), ("no bounds", "linear"):
        report = reports[name]
        yield {
            "problem": name,
            "level": level,
            "seconds": report.timings[part],
            "cycles": report.linear_iterations,
        }
    level = 4 if quick else 7
    for count in [3] if quick else range(3, 9):
        flow = phases_flow(level, count)
        later = [flow.step().timings["total"] for _ in range(4)][1:]
        yield {"problem": "phases", "level": level, "phases": count, "seconds": np.median(later)}
