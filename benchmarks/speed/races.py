"""The package beside the peers, in one process on one core, with the answers compared."""

import time
from collections import defaultdict
from functools import partial

import numpy as np
import ufl

import dolfinx_nsn as nsn
from benchmarks import peers, problems

DIRECT = "rsls-lu", "rsls-cholesky-amd", "rsls-cholesky-amd-nopivot"
# The peers are the plain MUMPS script and the winners of `benchmarks.screen`.
FLOWS = {
    "obstacle": ({"n": 256}, DIRECT),
    "anisotropic": ({"n": 256, "anisotropic": True}, DIRECT[1:]),
    "logarithmic": ({"n": 256, "theta": 1e-3}, DIRECT[1:]),
    "large": ({"n": 512}, DIRECT[1:]),
    "3d": ({"n": 48, "dim": 3}, ("rsls-fieldsplit-gamg",)),
    "phases": ({"n": 128, "phases": 4}, DIRECT[1:2]),  # These fail without pivoting.
    "small": ({"n": 32}, DIRECT),
}
OBSTACLES = {"ball": problems.Ball, "spiral": problems.Spiral}


def discs_flow(n, nested, dim=2, phases=0, bounded=True, options=None, mesh=None, seed=1, **model):
    """The random discs, with default options."""
    hierarchy = problems.discs_hierarchy(n, dim) if nested is True else nested or None
    msh = hierarchy.finest if hierarchy else mesh or problems.discs_mesh(n, dim)
    if phases:
        u = problems.phases_start(msh, phases, seed)
        energy, constraints = problems.phases_energy(u), nsn.simplex(u)
    else:
        u = problems.discs_start(msh, seed)
        energy, constraints = problems.discs_energy(u, **model), [abs(u) <= 1] * bounded
    dt = problems.DISCS_DT[dim]
    return nsn.CahnHilliard(
        energy, u, dt=dt, constraints=constraints, hierarchy=hierarchy, options=options
    )


def later_steps(flow):
    """The mean seconds of steps 2 to 4, and what those steps return."""
    flow.step()
    began = time.perf_counter()
    results = [flow.step() for _ in range(3)]
    return (time.perf_counter() - began) / 3, results


def median_run(measure):
    """The middle one of three results that begin with their seconds: short runs catch noise."""
    return sorted((measure() for _ in range(3)), key=lambda result: result[0])[1]


def by_position(u):
    """Nodal values in an order that equal meshes share."""
    x = u.function_space.tabulate_dof_coordinates()
    return u.x.array.reshape(len(x), -1)[np.lexsort(x.round(9).T)]


def compared(answers):
    """The largest difference between the answers, which must be small."""
    difference = max(np.abs(answer - answers[0]).max() for answer in answers)
    if difference > 1e-6:
        raise RuntimeError(f"The answers differ by {difference:.1e}.")
    return float(difference)


def flow(name, seed):
    """Seconds a step, with a hierarchy, without, and for each peer."""
    case, variants = FLOWS[name]
    case = case | {"seed": seed}
    size = case["n"], case.get("dim", 2)
    hierarchy, plain = problems.discs_hierarchy(*size), problems.discs_mesh(*size)
    kind = peers.SimplexPeer if "phases" in case else peers.CahnHilliardPeer
    model = {key: case[key] for key in ("theta", "anisotropic") if key in case}
    start = discs_flow(nested=None, mesh=plain, **case).u
    builders = {
        "hierarchy": partial(discs_flow, nested=hierarchy, **case),
        "algebraic": partial(discs_flow, nested=None, mesh=plain, **case),
        **{variant: partial(kind, start, variant=variant, **model) for variant in variants},
    }
    # The machine's speed wanders, so the short runs are repeated around the long ones.
    ours = ["hierarchy", "algebraic"]
    order = [*builders] * 15 if case["n"] < 40 else [*ours, *builders, *ours]
    seconds, answers, result = defaultdict(list), [], {}
    for label in order:
        subject = builders[label]()
        elapsed, reports = later_steps(subject)
        seconds[label].append(elapsed)
        answers.append(by_position(subject.u))
        if label in ours:
            result[f"{label} Newton steps"] = [report.iterations for report in reports]
            result[f"{label} cycles"] = [report.linear_iterations for report in reports]
    result |= {label: np.median(seconds[label]) for label in ours}
    result["peers"] = {variant: np.median(seconds[variant]) for variant in variants}
    return result | {"seed": seed, "nodes": len(answers[0]), "difference": compared(answers)}


def obstacle(name, n=512):
    """Seconds of a whole solve, coarse levels included and assembly excluded, on both sides."""
    data = OBSTACLES[name]

    def crossed(size):
        return data.mesh(size, "crossed")

    def solved(hierarchy, msh):
        u, psi, bc = problems.obstacle_data(data, msh)
        energy = ufl.dot(ufl.grad(u), ufl.grad(u)) / 2 * ufl.dx
        problem = nsn.MinimizationProblem(
            energy, u, constraints=[u >= psi], bcs=[bc], hierarchy=hierarchy
        )
        began = time.perf_counter()
        problem.solve()
        return time.perf_counter() - began, problem

    hierarchy = problems.hierarchy_of(crossed, n)
    meshes = [crossed(size) for size in problems.level_sizes(n)]
    result, answers = {"peers": {}}, []
    for label, levels, msh in (
        ("hierarchy", hierarchy, hierarchy.finest),
        ("algebraic", None, meshes[-1]),
    ):
        result[label], problem = median_run(partial(solved, levels, msh))
        result[f"{label} cycles"] = problem.report.linear_iterations
        answers.append(by_position(problem.u))

    def peer_solved():
        peer = peers.ObstaclePeer(data, meshes)
        began = time.perf_counter()
        peer.solve()
        return time.perf_counter() - began, peer

    result["peers"]["rsls-cg-mg"], peer = median_run(peer_solved)
    answers.append(by_position(peer.u))
    return result | {"nodes": len(answers[0]), "difference": compared(answers)}


def linear(n=256):
    """A time step beside one multigrid solve of its system without bounds, to the same accuracy."""
    hierarchy = problems.discs_hierarchy(n)
    step = median_run(lambda: later_steps(discs_flow(n, hierarchy)))[0]

    def unbounded():
        free = discs_flow(n, hierarchy, bounded=False, options=nsn.Options(directions="exact"))
        start = free.u.copy()
        free.step()
        free.u.x.array[:] = 0.5 * start.x.array
        report = free.step()
        cycles = report.history[0].linear_iterations
        return report.timings["linear"] * cycles / report.linear_iterations, cycles

    solve, cycles = median_run(unbounded)
    return {"step": step, "linear solve": solve, "cycles": cycles, "ratio": step / solve}
