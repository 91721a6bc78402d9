"""A KKS alloy and a phase-field crystal, each for the package and for the Newton peer."""

import numpy as np
import ufl
from ufl import div, dot, dx, grad

import dolfinx_nsn as nsn
from benchmarks.models.common import stacked
from benchmarks.models.newton import CENTRE, VERTEX, System
from benchmarks.models.quenches import box
from benchmarks.pfhub.common import field, integrator


def _seeds(side, spacing, seed):
    """Points on a square lattice, each moved at random, with a random number for each."""
    rng, count = np.random.default_rng(seed), max(round(side / spacing), 1)
    lattice = np.indices((count, count)).reshape(2, -1).T + 0.5
    points = (lattice + rng.uniform(-0.15, 0.15, lattice.shape)) * side / count
    return zip(points, rng.random(len(points)), strict=True)


def _ideal(s, least):
    return s * ufl.ln(s / least) + (1 - s) * ufl.ln((1 - s) / (1 - least))


def kks(n, peer=None, seed=1, **options):
    """Precipitates grow, as in the demo. The quantity is the area that they gain."""
    domain = box(n, side := 0.8 * n)
    e, c, a, b, w = (field(domain, name) for name in "ecabw")
    seeds = list(_seeds(side, 48, seed))
    e.interpolate(
        lambda x: sum(1 - np.tanh(np.hypot(*(x[:2].T - p).T) - 4 - 3 * r) for p, r in seeds) / 2
    )

    def share(e):
        return e**3 * (6 * e**2 - 15 * e + 10)

    def mixture(e, a, b):
        return (1 - share(e)) * a + share(e) * b

    def wells(e, a, b):
        return mixture(e, _ideal(a, 0.05), _ideal(b, 0.9)) + 2 * e**2 * (1 - e) ** 2

    # Both phases start at the potential of a matrix with 16% of solute.
    w.x.array[:] = np.log(0.16 / 0.84 * 19)
    a.x.array[:], b.x.array[:] = 0.16, 1 / (1 + np.exp(-w.x.array) / 9)
    c.x.array[:] = mixture(e.x.array, a.x.array, b.x.array)
    x = stacked([e, w, a, b]) if peer else None
    area = integrator((x[0] if peer else e) * VERTEX)
    before = area()
    if peer:
        # It keeps no unknown for c, and divides each phase's equation by that phase's share.
        (e, w, a, b), v = x, ufl.TestFunction(x.function_space)
        energy = wells(e, a, b) * VERTEX + 2 * grad(e) ** 2 * CENTRE
        slopes = [ufl.ln(s / (1 - s) * (1 - m) / m) for s, m in ((a, 0.05), (b, 0.9))]

        def residual(rate):
            potential = 30 * e**2 * (1 - e) ** 2 * w * (b - a)
            nodal = (rate(e) - potential) * v[0] + rate(mixture(e, a, b)) * v[1]
            nodal += (slopes[0] - w) * v[2] + (slopes[1] - w) * v[3]
            force = ufl.derivative(energy, x, ufl.as_vector([v[0], 0, 0, 0]))
            return force + nodal * VERTEX + 0.1 * dot(grad(w), grad(v[1])) * CENTRE

        watched = [np.arange(k, len(x.x.array), 4) for k in (0, 2)]
        system = System(x, energy, residual=residual, watched=watched)
        return lambda: (peer(system, dt=0.01), lambda: area() - before)
    energy = (wells(e, a, b) + 2 * grad(e) ** 2) * dx
    fields = [nsn.Conserved(c, mobility=0.1), nsn.Nonconserved(e), *map(nsn.Equilibrium, (a, b))]
    options = {"constraints": [ufl.eq(c, mixture(e, a, b))], "lumped_mass": True} | options
    return lambda: (nsn.GradientFlow(energy, fields, **options), lambda: area() - before)


def crystal(n, peer=None, seed=1, **options):
    """Grains grow into a melt, with 12 cells to a wavelength. The quantity is the energy lost."""
    domain, melt = box(n, side := n * np.pi / 6), -0.285
    seeds = list(_seeds(side, 64, seed))

    def start(x):
        grains = 0.0
        for centre, turn in seeds:
            y, angles = x[:2].T - centre, np.pi / 3 * (turn + np.arange(3))
            waves = np.cos(y @ [np.cos(angles), np.sin(angles)]).sum(axis=1)
            grains += 0.2 * waves * np.exp(-(((y**2).sum(axis=1) / 100) ** 2))
        return melt + grains

    def wells(p):
        return p**4 / 4 - p**2 / 8 - (melt**4 / 4 + 3 * melt**2 / 8)

    p = field(domain, "p", start)
    if peer:
        # With z = p + div(grad(p)) as an unknown, its matrix is symmetric.
        x = stacked([p], 2)
        p, _, z = x
        energy = (wells(p) + z * p - z**2 / 2) * VERTEX - dot(grad(z), grad(p)) * CENTRE

        def make():
            flow = peer(System(x, energy, conserved={0: (1, 1)}), dt=0.01)
            return flow, flow.energy
    else:

        def make():
            energy = ((p + div(grad(p))) ** 2 / 2 + wells(p)) * dx
            flow = nsn.CahnHilliard(energy, p, **options)
            return flow, flow.energy

    def with_loss():
        flow, measure = make()
        before = measure()
        return flow, lambda: before - measure()

    return with_loss
