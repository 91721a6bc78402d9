"""Published models, each for the package and for the Newton peer.

The peer integrates the wells by the vertex rule, which is its cheapest.
"""

from itertools import combinations

import numpy as np
import ufl

import dolfinx_nsn as nsn
from benchmarks import problems
from benchmarks.models.common import stacked, with_energy
from benchmarks.models.newton import GAUSS, VERTEX, System
from benchmarks.models.spectral import SpectralFlow
from benchmarks.pfhub import nucleation, precipitate, ripening
from benchmarks.pfhub.common import field, integrator, rectangle

# The grain of MOOSE's example, after Moelans et al.: boundary energy, width and mobility.
SIGMA, WIDTH, MOBILITY = 4.419, 14, 1.0636


def quarter_grain(n):
    def start(x):
        inside = (1 - np.tanh(2 * (np.hypot(x[0], x[1]) - 90) / WIDTH)) / 2
        return np.vstack([inside, 1 - inside, np.zeros((6, x.shape[1]))])

    return field(rectangle([0, 0], [120, 120], [n, n]), "eta", start, (8,))


def grain(n, peer=None):
    """The quantity is the area that the grain has lost."""
    eta = quarter_grain(n)
    overlaps = sum(a**2 * b**2 for a, b in combinations(eta, 2))
    wells = 6 * SIGMA / WIDTH * (sum(e**4 / 4 - e**2 / 2 for e in eta) + 1.5 * overlaps)
    gradient, mobility = 0.75 * SIGMA * WIDTH / 2 * ufl.grad(eta) ** 2, 4 * MOBILITY / (3 * WIDTH)
    area = integrator(eta[0] * GAUSS)
    before = area()
    if peer:
        system = System(eta, wells * VERTEX + gradient * GAUSS, dict.fromkeys(range(8), mobility))
        return lambda: (peer(system, dt=1.0), lambda: before - area())
    energy = (wells + gradient) * ufl.dx
    return lambda: (nsn.AllenCahn(energy, eta, mobility=mobility), lambda: before - area())


def nucleus(n, peer=None):
    """The quantity is the solid fraction. The seed is too far from the sides to feel them."""
    p = nucleation.seed(1.01, 100 / n)
    if peer:
        x = stacked([p])
        system = System(x, nucleation.wells(x[0]) * VERTEX + ufl.grad(x) ** 2 / 2 * GAUSS, {0: 1})
        return lambda: (peer(system, dt=0.3), integrator(x[0] / 100**2 * GAUSS))
    return lambda: (nucleation.model(p), integrator(p / 100**2 * GAUSS))


def decomposition(n, peer=None, refinements=0, **options):
    """The quantity is the energy."""
    domain, hierarchy = rectangle([0, 0], [200, 200], [n >> refinements] * 2), None
    if refinements:
        hierarchy = nsn.MeshHierarchy(domain, refinements)
    c = problems.pfhub_start(hierarchy.finest if hierarchy else domain)
    if peer:
        x = stacked([c], 1)
        energy = 5 * (x[0] - 0.3) ** 2 * (0.7 - x[0]) ** 2 * VERTEX + ufl.grad(x[0]) ** 2 * GAUSS
        return lambda: with_energy(peer(System(x, energy, conserved={0: (5, 1)}), dt=0.1))
    energy = problems.pfhub_energy(c)
    options |= {"mobility": 5, "hierarchy": hierarchy}
    return lambda: with_energy(nsn.CahnHilliard(energy, c, **options))


def spectral(_, tolerance=3e-5):
    """The same in cosine modes, of which 128 x 128 are as good as any more."""
    return lambda: with_energy(SpectralFlow(128, tolerance))


def ostwald(n, peer=None):
    """The quantity is the energy."""
    c, eta = ripening.start(200 / n)
    if peer:
        x = stacked([c, eta], 1)
        gradients = sum(1.5 * ufl.grad(x[k]) ** 2 for k in range(5))
        energy = ripening.chemical(x[0], [x[k] for k in range(1, 5)]) * VERTEX + gradients * GAUSS
        system = System(x, energy, dict.fromkeys(range(1, 5), 5), {0: (5, 5)})
        return lambda: with_energy(peer(system, dt=5e-4))
    return lambda: with_energy(ripening.model(c, eta))


def elastic(n, peer=None):
    """The quantity is the area that the precipitate has gained, as the integral of eta^2."""
    eta, u = precipitate.start(200 / n)
    x = stacked([eta, u], 1) if peer else None
    area = integrator((x[0] if peer else eta) ** 2 * GAUSS)
    before = area()
    if peer:
        energy = precipitate.chemical(x[0]) * VERTEX + 0.145 * ufl.grad(x[0]) ** 2 * GAUSS
        energy += precipitate.elastic(x[0], ufl.as_vector([x[1], x[2]])) * GAUSS
        bcs = precipitate.rollers(x.function_space.sub(k) for k in (1, 2))
        system = System(x, energy, conserved={0: (5, 3)}, bcs=bcs)
        return lambda: (peer(system, dt=0.03), lambda: area() - before)
    return lambda: (precipitate.model(eta, u), lambda: area() - before)
