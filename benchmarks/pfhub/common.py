"""Meshes, measurements and the loop that records them."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

COMM = MPI.COMM_WORLD


def rectangle(lower, upper, cells, cell_type=mesh.CellType.quadrilateral):
    return mesh.create_rectangle(COMM, np.array([lower, upper], float), cells, cell_type)


def field(domain, name, start=None, shape=()):
    function = fem.Function(fem.functionspace(domain, ("Lagrange", 1, shape)), name=name)
    if start:
        function.interpolate(start)
    return function


def dofs_where(space, axis, value):
    """The degrees of freedom of a space or a component on one side of a rectangle."""
    facets = mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.isclose(x[axis], value))
    return fem.locate_dofs_topological(space, 1, facets)


def integrator(form):
    """A function that gives the present value of a functional."""
    compiled = fem.form(form)
    return lambda: COMM.allreduce(fem.assemble_scalar(compiled))


def crossing(function, direction, level):
    """How far from the origin a function last falls through a level, on a ray through nodes."""
    points = function.function_space.tabulate_dof_coordinates()[:, :2]
    unit = np.array(direction) / np.hypot(*direction)
    on_ray = abs(points @ [unit[1], -unit[0]]) < 1e-8
    rows = np.column_stack([points @ unit, function.x.array - level])[on_ray]
    rows = np.concatenate(COMM.allgather(rows))
    distance, excess = rows[np.unique(rows[:, 0].round(8), return_index=True)[1]].T
    k = np.flatnonzero(excess > 0)[-1]
    return distance[k] + (distance[k + 1] - distance[k]) * excess[k] / (excess[k] - excess[k + 1])


def record(flow, times, **measures):
    """Run through some times, and return columns with a row for the start and each step."""
    measures = {"time": lambda: flow.t, "free_energy": flow.energy, **measures}
    rows = []

    def measure(_):
        rows.append([value() for value in measures.values()])

    measure(flow)
    for time in times:
        flow.run(until=time, callbacks=[measure])
    return dict(zip(measures, np.array(rows).T, strict=True))
