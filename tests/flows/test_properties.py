"""Random convex energies, bounds and small meshes."""

import numpy as np
import ufl
from checks import COMM, assert_stationary, function, gather, operators
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_nsn as nsn

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
decades = st.floats(-3, 1).map(lambda exponent: 10**exponent)
weights = st.just(0.0) | decades


@st.composite
def cases(draw):
    """A distorted mesh, and random nodal values on it."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    nx, ny = draw(st.integers(1, 14)), draw(st.integers(1, 14))
    msh = mesh.create_unit_square(COMM, nx, ny)
    msh.geometry.x[:, :2] += rng.uniform(-0.2, 0.2, (len(msh.geometry.x), 2)) / [nx, ny]

    def random_function(low, high):
        result = function(msh)
        result.x.array[:] = rng.uniform(low, high, len(result.x.array))
        return result

    return msh, random_function


@seeded
@given(cases(), decades, decades, weights, weights, weights, st.booleans())
def test_minimisers_are_optimal(case, g, c, quartic, exponential, kink, with_mean):
    msh, random_function = case
    u, load, lower, width = (
        random_function(*limits) for limits in [(-9, 9), (-5, 5), (-1, -0.1), (1.2, 2)]
    )
    k = fem.Constant(msh, [g, c, quartic, exponential, kink])
    density = k[0] / 2 * ufl.dot(ufl.grad(u), ufl.grad(u)) + k[1] / 2 * (u - load) ** 2
    density += k[2] * ufl.max_value(u, 0) ** 4 + k[3] * ufl.exp(u) + k[4] * abs(u)
    constraints = [u >= lower, u <= lower + width, *[u * ufl.dx == 0.05] * with_mean]
    problem = nsn.MinimizationProblem(density * ufl.dx, u, constraints=constraints)

    x = gather(problem.solve())
    stiffness, mass, volumes = operators(msh)
    slope = (g * stiffness @ x + c * mass @ (x - gather(load))) / volumes + sum(problem.multipliers)
    slope += 4 * quartic * np.maximum(x, 0) ** 3 + exponential * np.exp(x)
    slope += np.where(x == 0, -np.clip(slope, -kink, kink), kink * np.sign(x))
    assert_stationary(slope, x, gather(lower), gather(lower) + gather(width), scale=1 + g)
    assert not with_mean or abs(volumes @ x - 0.05) < 1e-9


@seeded
@given(cases(), decades, decades, weights, st.floats(1, 5), st.booleans(), st.booleans())
def test_flows_keep_bounds_and_mass_and_lose_energy(case, g, dt, theta, spread, conserved, lumped):
    msh, random_function = case
    u, k = random_function(-spread, spread), fem.Constant(msh, [g / 100, theta / 10])
    u.x.array[:] = u.x.array.clip(-1, 1)
    entropy = (1 + u) * ufl.ln(1 + u) + (1 - u) * ufl.ln(1 - u)
    energy = (k[0] * ufl.dot(ufl.grad(u), ufl.grad(u)) + k[1] * entropy - u**2 / 2) * ufl.dx
    flow = (nsn.CahnHilliard if conserved else nsn.AllenCahn)(
        energy, u, dt=dt**2, lumped_mass=lumped
    )
    volumes = operators(msh)[2]
    mass, energies = volumes @ gather(u), [flow.energy()]
    for _ in range(3):
        flow.step()
        energies.append(flow.energy())
    assert np.abs(gather(u)).max() <= 1 and np.diff(energies).max() <= 1e-12
    assert not conserved or abs(volumes @ gather(u) - mass) < 1e-11
