"""Writes series into a folder, and beside each the values that a reader should find in it."""

import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nsn as nsn

FOLDER = Path(sys.argv[1])


def model(domain):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: np.tanh((0.3 - np.hypot(x[0] - 0.4, x[1] - 0.5)) / 0.05))
    return nsn.AllenCahn((1e-3 * ufl.grad(u) ** 2 + (1 - u**2) ** 2 / 4) * ufl.dx, u, dt=0.5)


def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)


def run(flow, name, until):
    def keep(flow):
        points = flow.u.function_space.tabulate_dof_coordinates()[:, :2]
        np.save(FOLDER / f"{name}-{flow.t!r}.npy", np.column_stack([points, flow.u.x.array]))

    keep(flow)
    flow.run(until=until, output=FOLDER / f"{name}.xdmf", callbacks=[keep])
    return flow


run(model(square()), "fixed", 1.5)
adaptive = run(nsn.AdaptiveFlow(model, square(), tolerance=0.2), "adaptive", 24)
assert len(set(adaptive.history.nodes)) > 1

run(model(square()), "restarted", 1).save(FOLDER / "state.h5")
flow = model(square())
flow.load(FOLDER / "state.h5")
run(flow, "restarted", 2)

# A series of an earlier release, as it is and continued. Its frames are at the times 0 and 1.
shutil.copytree(Path(__file__).parents[1] / "tests/data/series-v1", FOLDER, dirs_exist_ok=True)
shutil.copy(FOLDER / "u.xdmf", FOLDER / "earlier.xdmf")
flow = model(square())
flow.t = 2.0
run(flow, "u", 3)
