"""Adaptive meshes: rates, counts, a long run, and a race against a uniform mesh.

    python -m benchmarks.adaptivity [ball] [thesis] [long] [race]

The circle and the discs are those of C. Gräser, "Convex Minimization and Phase Field Models", 7.2.
"""

import sys
import time
from itertools import product

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from benchmarks import problems

THESIS_G, THESIS_THETA = 1e-4, 1e-3


def integral(integrand, msh, degree=None):
    metadata = None if degree is None else {"quadrature_degree": degree}
    form = fem.form(integrand * ufl.dx(msh, metadata=metadata))
    return msh.comm.allreduce(fem.assemble_scalar(form))


def node_count(msh):
    return msh.topology.index_map(0).size_global


def slope(rows):
    """The exponent with which the estimate falls in the number of nodes."""
    nodes, estimates = np.log([[row["nodes"], row["estimate"]] for row in rows]).T
    return np.polyfit(nodes, estimates, 1)[0]


def ball_model(msh):
    u, psi, bc = problems.obstacle_data(problems.Ball, msh)
    energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
    return nsn.MinimizationProblem(energy, u, constraints=[u >= psi], bcs=[bc])


def ball_error(u):
    """The true relative error in the gradient."""
    msh = u.function_space.mesh
    x = ufl.SpatialCoordinate(msh)
    square = ufl.dot(x, x)
    exact = -x * ufl.conditional(
        square < 0.697965148223374**2, 1 / ufl.sqrt(abs(1 - square)), 0.680259411891719 / square
    )
    error, norm = (integral(ufl.dot(p, p), msh, 4) for p in (ufl.grad(u) - exact, exact))
    return (error / norm) ** 0.5


def ball(tolerances=(0.2, 0.1, 0.05, 0.02, 0.01, 0.005)):
    """The ball obstacle problem: a row for each tolerance."""
    rows = []
    for tolerance in tolerances:
        problem = nsn.AdaptiveProblem(ball_model, problems.Ball.mesh(4), tolerance=tolerance)
        error = ball_error(problem.solve())
        rows.append(
            {
                "tolerance": tolerance,
                "nodes": node_count(problem.mesh),
                "estimate": problem.estimate,
                "error": error,
                "iterations": problem.report.iterations,
            }
        )
    return rows


def sine_profile(depth, g):
    return np.sin(np.clip(depth / np.sqrt(g), -np.pi / 2, np.pi / 2))


def circle_start(x, g):
    """The thesis's circle, which jumps."""
    return np.where(np.hypot(x[0], x[1]) <= 0.5, 1.0, -1.0)


def smooth_circle_start(x, g):
    return sine_profile(0.5 - np.hypot(x[0], x[1]), g)


def discs_start(x, g):
    """The discs of `problems.discs_start`, with the interface for this g."""
    depth = np.arcsin(problems.discs_profile(x, 2)) * np.sqrt(problems.DISCS_G[2])
    return sine_profile(depth, g)


def thesis_model(start, anisotropic=False, g=THESIS_G, theta=THESIS_THETA):
    """A function that builds the thesis's Cahn-Hilliard flow on a mesh."""

    def model(msh, **keywords):
        u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)), name="u")
        u.interpolate(lambda x: start(x, g))
        p = ufl.grad(u)
        gamma2 = (problems.threefold(p) ** 2 if anisotropic else 1) * ufl.dot(p, p)
        entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
        energy = (g / 2 * gamma2 + theta / 2 * entropy - u**2 / 2) * ufl.dx
        return nsn.CahnHilliard(energy, u, dt=2 * g, constraints=[abs(u) <= 1], **keywords)

    return model


def first_step(model, tolerances):
    """The first time step on ever finer adaptive meshes: a row for the last mesh of each tolerance.

    Each solve starts from w on the mesh before it, as in the thesis.
    """
    rows = []
    for tolerance in tolerances:
        solve = nsn.AdaptiveFlow(model, problems.square(1), tolerance=tolerance)._adapter.solves[-1]
        rows.append(
            {
                "nodes": solve.nodes,
                "estimate": solve.estimate,
                "iterations": solve.report.iterations,
                "tnnmg_iterations": solve.report.tnnmg_iterations,
            }
        )
    return rows


def thesis(tolerances=(0.5, 0.35, 0.25, 0.18, 0.13, 0.09, 0.065)):
    """Figures 7.7 to 7.12: the rows of `first_step` by (example, whether it is anisotropic)."""
    starts = {"circle": circle_start, "discs": discs_start}
    return {
        (name, anisotropic): first_step(thesis_model(starts[name], anisotropic), tolerances)
        for name, anisotropic in product(starts, (False, True))
    }


def merging_model(g, dt):
    """A cross that Cahn-Hilliard turns into a disc, which halves the interface's length."""

    def start(x, g):
        a, b = np.maximum(abs(x[0]), abs(x[1])), np.minimum(abs(x[0]), abs(x[1]))
        return sine_profile(0.1 - np.hypot(np.maximum(a - 0.7, 0), b), g)

    def model(msh):
        flow = thesis_model(start, g=g, theta=0.0)(msh)
        flow.dt = dt
        return flow

    return model


def long_run(steps=200, g=2.5e-4, dt=1e-2, tolerance=0.15):
    """A row for each step of the cross: its nodes, interface length, and drift of the mean."""
    flow = nsn.AdaptiveFlow(merging_model(g, dt), problems.square(4), tolerance=tolerance)
    mass, rows = integral(flow.u, flow.mesh), []
    for step in range(1, steps + 1):
        before = flow.mesh
        report, slopes = flow.step(), ufl.grad(flow.u)
        rows.append(
            {
                "step": step,
                "nodes": node_count(flow.mesh),
                "remeshed": flow.mesh is not before,
                "length": integral(ufl.sqrt(ufl.dot(slopes, slopes)), flow.mesh) / 2,
                "drift": abs(integral(flow.u, flow.mesh) - mass) / 4,
                "estimate": flow.estimate,
                "iterations": report.iterations,
                "seconds": report.timings["total"],
            }
        )
    return rows


def radial_reference(model, steps, cells=4000):
    """The circle's radii and slopes, from a wedge that is one cell wide.

    Away from the interface the phases are pure and nothing flows, so the solution is radial. With
    4000 cells the wedge is 55 times as fine as the 512 x 512 mesh, and shares nothing with it.
    """
    width = 0.2 / cells
    msh = mesh.create_rectangle(MPI.COMM_SELF, np.array([[0.4, 0.0], [0.6, width]]), [cells, 1])
    radius, angle = msh.geometry.x[:, :2].T.copy()
    msh.geometry.x[:, :2] = (radius * np.array([np.cos(angle), np.sin(angle)])).T
    flow = model(msh, options=nsn.Options(linear_solver="direct", max_iterations=2000))
    for _ in range(steps):
        flow.step()
    x = flow.u.function_space.tabulate_dof_coordinates()
    edge = np.flatnonzero(x[:, 1] < 0.1 * width)
    edge = edge[np.argsort(x[edge, 0])]
    return (x[edge[1:], 0] + x[edge[:-1], 0]) / 2, np.diff(flow.u.x.array[edge]) / width


def radial_error(u, radii, slopes):
    """The relative error in the gradient against a radial solution."""
    msh = u.function_space.mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    points, weights = basix.make_quadrature(basix.CellType.triangle, 4)
    x = fem.Expression(ufl.SpatialCoordinate(msh), points).eval(msh, cells)
    gradients = fem.Expression(ufl.grad(u), points[:1]).eval(msh, cells)
    areas = abs(np.linalg.det(x[:, 1:3] - x[:, :1]))
    r = np.linalg.norm(x, axis=2, keepdims=True)
    exact = np.interp(r, radii, slopes) * x / r
    error, norm = (
        msh.comm.allreduce(areas @ (p**2).sum(axis=2) @ weights) for p in (gradients - exact, exact)
    )
    return (error / norm) ** 0.5


def race(start=circle_start, n=512, tolerance=0.09, steps=20):
    """The circle on a uniform mesh with a hierarchy, and on an adaptive one: a row for each."""
    model = thesis_model(start)

    def uniform(size):
        hierarchy = problems.discs_hierarchy(size)
        return model(hierarchy.finest, hierarchy=hierarchy)

    def adaptive(goal):
        return nsn.AdaptiveFlow(model, problems.square(1), tolerance=goal)

    def row(name, build):
        began = time.perf_counter()
        flow = build()
        ready = time.perf_counter()
        for _ in range(steps):
            flow.step()
        times = {"set-up": ready - began, "per step": (time.perf_counter() - ready) / steps}
        nodes = int(flow.history.nodes.max())
        return {"mesh": name, "most nodes": nodes, "error": radial_error(flow.u, *exact), **times}

    exact = radial_reference(model, steps)
    # This loads or compiles the kernels.
    row("warm-up", lambda: adaptive(0.3))
    row("warm-up", lambda: uniform(128))
    return [row("uniform", lambda: uniform(n)), row("adaptive", lambda: adaptive(tolerance))]


def show(title, rows):
    if MPI.COMM_WORLD.rank == 0:
        print(f"\n{title}", "".join(f"{name:>17}" for name in rows[0]), sep="\n")
        for row in rows:
            print(
                "".join(f"{v:>17.4g}" if isinstance(v, float) else f"{v:>17}" for v in row.values())
            )


def main(parts):
    if "ball" in parts:
        rows = ball()
        show(f"Ball: the estimate falls like nodes^{slope(rows):.2f}", rows)
    if "thesis" in parts:
        for (name, anisotropic), rows in thesis().items():
            show(f"{name}, anisotropic = {anisotropic}: nodes^{slope(rows):.2f}", rows)
    if "long" in parts:
        rows = long_run()
        ratios = [row["nodes"] / row["length"] for row in rows]
        title = (
            f"Cross: {sum(row['remeshed'] for row in rows)} steps with a new mesh, drift at most "
            f"{max(row['drift'] for row in rows):.1e}, {min(ratios):.0f} to {max(ratios):.0f} "
            "nodes per unit length"
        )
        show(title, [rows[0], *rows[19::20]])
    if "race" in parts:
        show("Circle", race())


if __name__ == "__main__":
    main(sys.argv[1:] or ["ball", "thesis", "long", "race"])
