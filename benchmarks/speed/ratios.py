"""What a harder model costs beside a plain one, both solved by the package."""

import time
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from benchmarks import operators, problems
from benchmarks.speed.races import discs_flow, later_steps

ANISOTROPIES = {
    "isotropic": lambda p: ufl.dot(p, p),
    "fourfold": lambda p: nsn.anisotropy.kobayashi(p, 0.05, 4) ** 2,
    "facets": lambda p: nsn.anisotropy.smoothed_l1(p, 1e-3) ** 2,
    "sharper facets": lambda p: nsn.anisotropy.smoothed_l1(p, 1e-4) ** 2,
}


def _timed(action):
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def anisotropies(seed, n=180, steps=12):
    """Seconds a step of a quench, after the first, and in isotropic steps."""
    msh, g, result = operators.unit_square(n), 1e-4 * (180 / n) ** 2, {}
    for name, square in ANISOTROPIES.items():
        u = operators.noise(msh, seed)
        energy = (g / 2 * square(ufl.grad(u)) - u**2 / 2) * ufl.dx
        flow = nsn.CahnHilliard(energy, u, dt=4 * g, constraints=[abs(u) <= 1])
        flow.step()
        seconds, reports = _timed(lambda flow=flow: [flow.step() for _ in range(steps)])
        result[name] = seconds / steps
        result[f"{name} ratio"] = result[name] / result["isotropic"]
        result[f"{name} Newton steps"] = max(report.iterations for report in reports)
    return result


def phases(kind, many, n, seed):
    """Seconds a step of the discs with 4 phases and with many, for a class of flows."""
    hierarchy, result = problems.discs_hierarchy(n), {}
    for count in (4, many) * 2:  # The first round loads the kernels.
        u = problems.phases_start(hierarchy.finest, count, seed)
        # Steps in which the interfaces move about equally far.
        dt = problems.DISCS_DT[2] if kind == "CahnHilliard" else 0.5
        flow = getattr(nsn, kind)(
            problems.phases_energy(u), u, dt=dt, constraints=nsn.simplex(u), hierarchy=hierarchy
        )
        result[f"{count} phases"] = later_steps(flow)[0]
    return result | {"ratio": result[f"{many} phases"] / result["4 phases"]}


def noise(seed, n=244, steps=20):
    """Seconds a step of a quench with a given dt, without thermal noise and with it."""
    msh, g, result = operators.unit_square(n), 2.0 / n**2, {}
    for kind, dt in ((nsn.AllenCahn, 0.2), (nsn.CahnHilliard, g)):
        flows, seconds = [], np.zeros(2)
        for kT in (None, 1e-3 / n**2):
            u = operators.noise(msh, seed)
            energy = (g / 2 * ufl.grad(u) ** 2 - u**2 / 2) * ufl.dx
            flows.append(kind(energy, u, dt=dt, constraints=[abs(u) <= 1], noise=kT, seed=seed))
            flows[-1].step()
        for _ in range(steps):
            seconds += [_timed(flow.step)[0] / steps for flow in flows]
        result[kind.__name__], result[f"{kind.__name__} ratio"] = (
            seconds[0],
            seconds[1] / seconds[0],
        )
    return result


def growing_drop(n, steps=100, tolerance=0.115):
    """Seconds of a whole Allen-Cahn run, set-up included, on an adaptive and a uniform mesh."""
    g, dt = 1e-4 * (256 / n) ** 2, 0.5

    def model(msh, hierarchy=None):
        u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
        u.interpolate(
            lambda x: np.sin(
                np.clip((0.1 - np.hypot(*(x[:2] - 0.5))) / g**0.5, -np.pi / 2, np.pi / 2)
            )
        )
        energy = (g / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) - u**2 / 2 - u / 2) * ufl.dx
        return nsn.AllenCahn(energy, u, dt=dt, constraints=[abs(u) <= 1], hierarchy=hierarchy)

    def square(cells):
        return mesh.create_unit_square(
            MPI.COMM_WORLD, cells, cells, diagonal=mesh.DiagonalType.crossed
        )

    def uniform():
        hierarchy = problems.hierarchy_of(square, n)
        return model(hierarchy.finest, hierarchy)

    def adaptive():
        return nsn.AdaptiveFlow(model, square(8), tolerance=tolerance)

    def run(build, count):
        flow = build()
        flow.run(until=count * dt)
        return flow

    result = {}
    for build in (uniform, adaptive):
        run(build, 5)  # Loads the kernels.
        name = build.__name__
        result[name], flow = _timed(lambda build=build: run(build, steps))
        result[f"{name} nodes"] = len(flow.u.x.array)
        result[f"{name} area"] = fem.assemble_scalar(fem.form((1 + flow.u) / 2 * ufl.dx))
    return result | {"speed-up": result["uniform"] / result["adaptive"]}


def set_up(n=512):
    """Seconds to build a flow from a given start and take its first step, and in later steps."""
    for nested in (True, False):
        later_steps(discs_flow(64, nested))  # Loads the kernels.
    result = {}
    result["mesh"], plain = _timed(lambda: problems.discs_mesh(n))
    result["MeshHierarchy"], hierarchy = _timed(lambda: problems.discs_hierarchy(n))
    for label, levels in (("hierarchy", hierarchy), ("algebraic", None)):
        u = problems.discs_start(levels.finest if levels else plain)
        model = partial(nsn.CahnHilliard, problems.discs_energy(u), u, dt=problems.DISCS_DT[2])
        building, flow = _timed(partial(model, constraints=[abs(u) <= 1], hierarchy=levels))
        first, *later = (_timed(flow.step)[0] for _ in range(4))
        result[label] = {"building": building, "first step": first, "later step": np.mean(later)}
        result[f"{label} ratio"] = (building + first) / np.mean(later)
    return result
