"""Models of one field from seeded starts, each for the package and for the Newton peer.

The cells keep their size, so a larger `n` gives a larger domain. Further keywords go to the
package's flow. With `lumped_mass=True` it solves the peer's discrete problem.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy.optimize import brentq

import dolfinx_nsn as nsn
from benchmarks.models.common import stacked, with_energy
from benchmarks.models.newton import CENTRE, VERTEX, System
from benchmarks.pfhub.common import field, integrator

# With the gradient term |grad u|^2 / 2, an obstacle interface is pi wide: seven cells, or six in
# 3D. A quartic one takes 6.5 cells from u = -0.9 to 0.9.
_OBSTACLE_CELL, _QUARTIC_CELL = {2: np.pi / 7, 3: np.pi / 6}, 0.64
_THETA = 0.05


def box(n, side, dim=2):
    """n intervals, squares of two triangles or cubes of six tetrahedra, each way."""
    corners = np.array([[0.0] * dim, [side] * dim])
    if dim == 1:
        return mesh.create_interval(MPI.COMM_WORLD, n, corners.ravel())
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    return create(MPI.COMM_WORLD, corners, [n] * dim)


def ripples(domain, seed):
    """100 random waves about as long as those that grow fastest, with a deviation of 0.05."""
    rng, u = np.random.default_rng(seed), field(domain, "u")
    vectors, phases = rng.normal(0, 0.6, (100, 3)), rng.uniform(0, 2 * np.pi, 100)
    points = u.function_space.tabulate_dof_coordinates()
    waves = sum(np.cos(points @ k + phase) for k, phase in zip(vectors, phases, strict=True))
    u.x.array[:] = 0.05 * np.sqrt(2 / 100) * waves
    return u


def gamma2(u, strength=0.0, folds=4):
    """The squared anisotropic norm of the gradient, as it stands on paper."""
    p = ufl.grad(u)
    if not strength:
        return ufl.dot(p, p)
    return (1 + strength * ufl.cos(folds * ufl.atan2(p[1], p[0]))) ** 2 * ufl.dot(p, p)


def guarded_gamma2(u, strength=0.0, folds=4):
    """The same for the peer: without the angle, and with finite derivatives in a pure phase."""
    p = ufl.grad(u)
    if not strength:
        return ufl.dot(p, p)
    guarded = ufl.dot(p, p) + 1e-16
    square = p[0] * p[0] / guarded
    cosine = {3: p[0] / ufl.sqrt(guarded) * (4 * square - 3), 4: 8 * square * (square - 1) + 1}
    factor = 1 + strength * cosine[folds]
    return factor * factor * ufl.dot(p, p)


def obstacle(n, peer=None, seed=1, dim=2, strength=0.0, **options):
    """Cahn-Hilliard with the obstacle potential. The quantity is the energy."""
    u = ripples(box(n, n * _OBSTACLE_CELL[dim], dim), seed)
    if peer:
        x = stacked([u], 1)
        energy = (1 - x[0] ** 2) / 2 * VERTEX + guarded_gamma2(x[0], strength) / 2 * CENTRE
        system = System(x, energy, conserved={0: (1, 1)}, bounds={0: (-1, 1)})
        return lambda: with_energy(peer(system, dt=0.5))
    energy = (gamma2(u, strength) / 2 + (1 - u**2) / 2) * ufl.dx
    return lambda: with_energy(nsn.CahnHilliard(energy, u, constraints=[abs(u) <= 1], **options))


def _logarithmic_well(u, ln=ufl.ln):
    return _THETA / 2 * ((1 + u) * ln(1 + u) + (1 - u) * ln(1 - u)) - u**2 / 2


def _logarithmic(u, g, peer, is_bounded, options):
    """Cahn-Hilliard with a threefold anisotropy. The quantity is the energy above the wells."""
    bulk = min(brentq(lambda s: np.tanh(s / _THETA) - s, 0.1, 2), 1 - 1e-15)
    floor = _logarithmic_well(bulk, np.log) * integrator(1 * ufl.dx(u.function_space.mesh))()
    if peer:
        x = stacked([u], 1)
        energy = _logarithmic_well(x[0]) * VERTEX + g / 2 * guarded_gamma2(x[0], 0.1, 3) * CENTRE
        system = System(x, energy, conserved={0: (1, 1)}, bounds={0: (-1, 1)}, has_poles=True)
        return lambda: with_energy(peer(system, dt=0.5 * g), floor)
    energy = (g / 2 * gamma2(u, 0.1, 3) + _logarithmic_well(u)) * ufl.dx
    stated = [abs(u) <= 1] if is_bounded else []
    return lambda: with_energy(nsn.CahnHilliard(energy, u, constraints=stated, **options), floor)


def demo(n, peer=None, seed=1, **options):
    """With n = 112 and the seed 1, this is demos/demo_anisotropic_spinodal.py."""
    waves = np.random.default_rng(seed).normal(0, 30, (60, 3))

    def start(x):
        return -0.3 + 0.01 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(axis=0)

    return _logarithmic(field(box(n, n / 112), "u", start), 2e-4, peer, False, options)


def readme(n, peer=None, **options):
    """With n = 96, this is the README's example."""
    u = field(box(n, n / 96), "u", lambda x: 0.1 * np.cos(40 * x[0]) * np.cos(30 * x[1]))
    return _logarithmic(u, 1e-4, peer, True, options)


def _quartic_well(u):
    return (1 - u**2) ** 2 / 4


def quartic(n, peer=None, seed=1, is_conserved=True, **options):
    """Cahn-Hilliard or Allen-Cahn with the quartic well. The quantity is the energy."""
    u = ripples(box(n, n * _QUARTIC_CELL), seed)
    if peer:
        x = stacked([u], int(is_conserved))
        energy = _quartic_well(x[0]) * VERTEX + gamma2(x[0]) / 2 * CENTRE
        dynamics = {"conserved": {0: (1, 1)}} if is_conserved else {"nonconserved": {0: 1}}
        return lambda: with_energy(peer(System(x, energy, **dynamics), dt=0.5))
    flow = nsn.CahnHilliard if is_conserved else nsn.AllenCahn
    return lambda: with_energy(flow((gamma2(u) / 2 + _quartic_well(u)) * ufl.dx, u, **options))


def front(n, peer=None, seed=1, **options):
    """An Allen-Cahn step in 1D, with the speed sqrt(2) / 10. The quantity is how far it moves."""
    place = np.random.default_rng(seed).uniform(0.15, 0.25) * n * _QUARTIC_CELL
    u = field(box(n, n * _QUARTIC_CELL, 1), "u", lambda x: np.tanh((place - x[0]) / np.sqrt(2)))
    x = stacked([u]) if peer else None
    value = x[0] if peer else u
    well, length = (
        _quartic_well(value) - (value - value**3 / 3) / 10,
        integrator(value / 2 * CENTRE),
    )
    before = length()
    if peer:
        system = System(x, well * VERTEX + gamma2(value) / 2 * CENTRE, {0: 1})
        return lambda: (peer(system, dt=0.5), lambda: length() - before)
    energy = (gamma2(u) / 2 + well) * ufl.dx
    return lambda: (nsn.AllenCahn(energy, u, **options), lambda: length() - before)
