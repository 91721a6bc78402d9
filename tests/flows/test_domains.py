"""Periodic boxes, and meshes as gmsh makes them."""

import gmsh
import numpy as np
import pytest
import ufl
from checks import (
    COMM,
    assert_obstacle_step,
    assert_stationary,
    function,
    gather,
    operators,
    points,
    ripple,
)
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh
from runs import obstacle_flow

import dolfinx_nsn as nsn


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(("dim", "n"), [(1, 128), (2, 24), (3, 8)])
def test_shifting_a_periodic_start_shifts_the_result(dim, n, nested):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    hierarchy = nsn.MeshHierarchy(create(COMM, *[n // 2] * dim), 1)
    grids = []
    for shift in (0, 3):

        def start(x, shift=shift):
            y = 2 * np.pi * (x[:dim] - shift / n)
            return np.clip(1.5 * np.sin(y + 0.3).prod(axis=0) + 0.3 * np.cos(2 * y[0]), -1, 1)

        flow = obstacle_flow(
            hierarchy.finest, start, periodic=True, hierarchy=hierarchy if nested else None
        )
        flow.run(until=3e-3)
        index = tuple(
            (np.rint(points(flow.u.function_space)[:, :dim] * n).astype(int) - shift).T % n
        )
        grids.append(np.zeros([n] * dim))
        grids[-1][index] = gather(flow.u)
        assert np.array_equal(grids[-1][index], gather(flow.u))
    assert np.abs(grids[0] - grids[1]).max() < 1e-6


def test_a_periodic_minimisation():
    """-u'' + u = sin(2 pi x) has a solution that a natural boundary condition would not allow."""
    u = function(mesh.create_unit_interval(COMM, 200))
    load = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(u.function_space.mesh)[0])
    nsn.MinimizationProblem(
        (u.dx(0) ** 2 / 2 + u**2 / 2 - load * u) * ufl.dx, u, periodic=True
    ).solve()
    exact = np.sin(2 * np.pi * points(u.function_space)[:, 0]) / (1 + 4 * np.pi**2)
    assert np.abs(gather(u) - exact).max() < 1e-6


def gmsh_mesh(shape):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if shape == "sphere":
        occ.addSphere(0, 0, 0, 0.4)
    elif shape == "pieces":
        for k, radius in enumerate([0.3, 0.2, 0.02, 0.25]):
            occ.addDisk(0.7 * k, 0, 0, radius, radius)
    else:
        occ.cut(
            [(2, occ.addRectangle(0, 0, 0, 1, 1))],
            [(2, occ.addDisk(x, 0.5, 0, 0.1, 0.1)) for x in (0.3, 0.7)],
        )
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], 1)
    graded = shape == "graded-with-holes"
    gmsh.model.mesh.setSizeCallback(
        lambda _, __, x, y, *rest: 2e-4 + 0.08 * np.hypot(x, y) if graded else 0.03
    )
    gmsh.model.mesh.generate(2)
    result = model_to_mesh(gmsh.model, COMM, 0, gdim=3 if shape == "sphere" else 2).mesh
    gmsh.finalize()
    return result


@pytest.mark.parallel(1, 3)
@pytest.mark.parametrize("shape", ["graded-with-holes", "pieces", "sphere"])
def test_flows_on_gmsh_meshes(shape):
    msh = gmsh_mesh(shape)
    for start in (
        ripple,
        lambda x: 0.01 * ripple(x),
        lambda x: np.clip(3 * ripple(x) + x[0], -1, 1),
    ):
        flow = obstacle_flow(msh, start)
        for flow.dt in (1e-3, 1e-3, 1e3):
            assert assert_obstacle_step(flow, 4e-3).iterations < 60


def test_each_piece_keeps_its_mass():
    flow = obstacle_flow(gmsh_mesh("pieces"), ripple)
    piece = np.rint(points(flow.u.function_space)[:, 0] / 0.7).astype(int)
    volumes = operators(flow.u.function_space.mesh)[2]
    before = np.bincount(piece, volumes * gather(flow.u))
    flow.run(until=0.02)
    assert np.bincount(piece, volumes * gather(flow.u)) == pytest.approx(before, abs=1e-14)


def test_an_anisotropy_on_a_surface():
    msh = gmsh_mesh("sphere")
    u, tensor = function(msh, ripple), ufl.as_matrix(np.diag([1.0, 2.0, 0.5]))
    p = ufl.grad(u)
    gamma = ufl.sqrt(ufl.dot(tensor * p, p)) + ufl.sqrt(ufl.dot(p, p))
    old, energy = gather(u), 1e-3 * gamma**2 * ufl.dx(degree=0)
    nsn.AllenCahn(energy, u, dt=1.0).step()
    _, mass, volumes = operators(msh)
    slope = fem.assemble_vector(fem.form(ufl.derivative(energy, u))).array + mass @ (
        gather(u) - old
    )
    assert_stationary(slope / volumes, gather(u))
