"""Published coupled models, each for the package and for the Newton peer.

Each equation is written once, as a function of the fields and of the time derivative. The peer
guards its normals by hand, and integrates the wells by the vertex rule as the package does.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize.elementwise import find_root
from ufl import div, dot, dx, exp, grad, inner

import dolfinx_nsn as nsn
from benchmarks.models.common import stacked
from benchmarks.models.newton import GAUSS, VERTEX, System
from benchmarks.models.quenches import box
from benchmarks.pfhub.common import field, integrator, rectangle


def _step(e):
    return e**3 * (10 - 15 * e + 6 * e**2)


def _test(u):
    return ufl.TestFunction(u.function_space)


def _held(space, value, where):
    domain = space.mesh
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)
    dofs = fem.locate_dofs_topological(space, domain.topology.dim - 1, facets)
    return fem.dirichletbc(fem.Constant(domain, float(value)), dofs, space)


def _components(x, *numbers):
    return [np.arange(k, len(x.x.array), x.x.block_size) for k in numbers]


def alloy(n, peer=None, undercooling=0.9, **options):
    """A dilute alloy with an antitrapping current, after PRISMS-PF. The quantity is its area."""
    k, domain = 0.14, rectangle([0, 0], [32, 32], [n, n])
    p = field(domain, "p", lambda x: -np.tanh((np.hypot(x[0], x[1]) - 8) / np.sqrt(2)))
    solute = field(domain, "U", lambda x: -1 + 0 * x[0])
    drive = fem.Constant(domain, undercooling)

    def wells(p, u):
        return -(p**2) / 2 + p**4 / 4 + 20 * (p - 2 * p**3 / 3 + p**5 / 5) * (u + drive)

    def balance(p, u, v, rate, length):
        s = (1 + (1 - k) * u) * rate(p)
        flux = 6.267 * (1 - p) * grad(u) + s * grad(p) / (2**1.5 * length)
        return (((1 + k - (1 - k) * p) * rate(u) - s) / 2 * v + dot(flux, grad(v))) * GAUSS

    if peer:
        x = stacked([p, solute])
        v, square = _test(x), dot(grad(x[0]), grad(x[0])) + 1e-12
        share = grad(x[0])[0] ** 2 / square
        a = 1 + 0.01 * (8 * share * (share - 1) + 1)
        energy = a**2 * dot(grad(x[0]), grad(x[0])) / 2 * GAUSS + wells(x[0], x[1]) * VERTEX

        def residual(rate):
            drag = (1 + (1 - k) * x[1]) * a**2 * rate(x[0]) * v[0] * GAUSS
            force = ufl.derivative(energy, x, ufl.as_vector([v[0], 0]))
            return drag + force + balance(x[0], x[1], v[1], rate, ufl.sqrt(square))

        system = System(x, energy, residual=residual, watched=_components(x, 0, 1))
        return lambda: (peer(system, dt=0.01), integrator((1 + x[0]) / 2 * GAUSS))
    a = 1 + 0.01 * ufl.cos(4 * ufl.atan2(p.dx(1), p.dx(0)))
    energy = (a**2 * dot(grad(p), grad(p)) / 2 + wells(p, solute)) * dx
    length = ufl.sqrt(dot(grad(p), grad(p)))
    fields = [
        nsn.Nonconserved(p, mobility=1 / ((1 + (1 - k) * solute) * a**2)),
        nsn.Governed(solute, balance(p, solute, _test(solute), nsn.Dt, length)),
    ]
    return lambda: (nsn.GradientFlow(energy, fields, **options), integrator((1 + p) / 2 * GAUSS))


def concentration(e, w, exp=exp):
    """That of the grand potential model."""
    first, second = (m * exp(w) / (1 - m + m * exp(w)) for m in (1e-4, 0.9999))
    return (1 - _step(e)) * first + _step(e) * second


def grand_potential(n, peer=None, diffusivity=0.7, **options):
    """Two ideal solutions, after MOOSE. The quantity is the integral of the phase field."""
    domain = box(n, 2.5, 1)
    e, w = field(domain, "e", lambda x: (1 - np.tanh(4 * x[0] - 6)) / 2), field(domain, "w")
    w.x.array[:] = find_root(
        lambda w, e: concentration(e, w, np.exp) - 0.1 - 0.8 * e, (-30, 30), args=(e.x.array,)
    ).x
    conductivity = fem.Constant(domain, diffusivity)

    def energy(e, w):
        first, second = (ufl.ln(1 - m + m * exp(w)) for m in (1e-4, 0.9999))
        wells = 0.4 * e**2 * (1 - e) ** 2 - (1 - _step(e)) * first - _step(e) * second
        return (wells + 0.2 * e.dx(0) ** 2) * VERTEX

    def balance(e, w, v, rate):
        return (rate(concentration(e, w)) * v + conductivity * w.dx(0) * v.dx(0)) * VERTEX

    if peer:
        x = stacked([e, w])
        v, total = _test(x), energy(x[0], x[1])

        def residual(rate):
            force = ufl.derivative(total, x, ufl.as_vector([v[0], 0]))
            return rate(x[0]) / 0.7 * v[0] * VERTEX + force + balance(x[0], x[1], v[1], rate)

        system = System(x, total, residual=residual, watched=_components(x, 0, 1))
        return lambda: (peer(system, dt=1e-4), integrator(x[0] * GAUSS))
    fields = [nsn.Nonconserved(e, mobility=0.7), nsn.Governed(w, balance(e, w, _test(w), nsn.Dt))]
    options = {"lumped_mass": True} | options
    return lambda: (nsn.GradientFlow(energy(e, w), fields, **options), integrator(e * GAUSS))


def _logistic(w):
    return 1 / (1 + exp(-w))


def plating(n, peer=None, voltage=-0.45, ions=VERTEX, **options):
    """Lithium on an electrode, after bdliangxy/dendrite. The quantity is what the front gains."""
    domain = box(n, 100, 1)
    e = field(domain, "e", lambda x: (1 - np.tanh(2 * x[0] - 40)) / 2)
    w, p = field(domain, "w"), field(domain, "p")
    p.x.array[:] = voltage * e.x.array

    def energy(e):
        return 2.4 * e**2 * (1 - e) ** 2 * VERTEX + 0.15 * e.dx(0) ** 2 * dx

    def source(e, w, p):
        liquid = _logistic(w - 2.631) * (1 - _step(e))
        return -0.03 * e**2 * (1 - e) ** 2 * (exp(19.345 * p) - 14.89 * liquid * exp(-19.345 * p))

    def balance(e, w, p, v, rate):
        h, liquid = _step(e), _logistic(w - 2.631)
        flux = 317.9 * liquid * (1 - h) ** 2 * (w + 38.69 * p).dx(0)
        return (rate(liquid * (1 - h) + 5.5 * _logistic(w + 13.8) * h) * v + flux * v.dx(0)) * ions

    def current(e, p, v, rate):
        conductivity = 1e6 * _step(e) + 1.19 * (1 - _step(e))
        return (conductivity * p.dx(0) * v.dx(0) + 0.0074 * rate(e) * v) * dx

    def conditions(spaces):
        left, right = (lambda x, at=at: np.isclose(x[0], at) for at in (0, 100))
        ends = [(1, left), (0, right)], [(0, right)], [(voltage, left), (0, right)]
        return [[_held(s, *end) for end in own] for s, own in zip(spaces, ends, strict=True)]

    x = stacked([e, w, p]) if peer else None
    length = integrator((x[0] if peer else e) * GAUSS)
    before = length()
    if peer:
        v = _test(x)

        def residual(rate):
            phase = (rate(x[0]) - source(*x)) / 6.25 * v[0] * dx + ufl.derivative(
                energy(x[0]), x, v
            )
            return phase + balance(*x, v[1], rate) + current(x[0], x[2], v[2], rate)

        bcs = [bc for own in conditions(map(x.function_space.sub, range(3))) for bc in own]
        system = System(x, energy(x[0]), bcs=bcs, residual=residual, watched=_components(x, 0, 1))
        return lambda: (peer(system, dt=1e-5), lambda: length() - before)
    bcs = conditions(f.function_space for f in (e, w, p))
    fields = [
        nsn.Nonconserved(e, mobility=6.25, source=source(e, w, p), bcs=bcs[0]),
        nsn.Governed(w, balance(e, w, p, _test(w), nsn.Dt), bcs=bcs[1]),
        nsn.Governed(p, current(e, p, _test(p), nsn.Dt), bcs=bcs[2]),
    ]
    return lambda: (nsn.GradientFlow(energy(e), fields, **options), lambda: length() - before)


def bubble(n, peer=None, tension=24.5, **options):
    """Half of Hysing's first case. The quantities are the bubble's rise and its speed."""
    domain, width, mobility = (
        mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.5, 1.5]], [n, 3 * n]),
        0.04,
        4e-5,
    )
    scalar, cell = basix.ufl.element("P", "triangle", 1), "triangle"
    parts = [basix.ufl.element("P", cell, 2, shape=(2,)), scalar] + [scalar] * (2 if peer else 0)
    x = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)), name="flow")
    sigma = fem.Constant(domain, 3 * tension / 8**0.5)

    def start(x):
        return np.tanh((np.hypot(x[0], x[1] - 0.5) - 0.25) / (np.sqrt(2) * width))

    def energy(c):
        return (
            sigma * width / 2 * grad(c) ** 2 * dx + sigma * (1 - c**2) ** 2 / (4 * width) * VERTEX
        )

    def momentum(u, p, c, w, tests, rate):
        (v, q), liquid = tests, (1 + ufl.max_value(ufl.min_value(c, 1), -1)) / 2
        density, viscosity = 100 + 900 * liquid, 1 + 9 * liquid
        inertia = density * (rate(u) + grad(u) * u + ufl.as_vector([0, 0.98]))
        stress = 2 * viscosity * inner(ufl.sym(grad(u)), grad(v)) - p * div(v) - q * div(u)
        return (dot(inertia - w * grad(c), v) + stress) * dx(degree=4)

    def ends(x):
        return np.isclose(x[1], 0) | np.isclose(x[1], 1.5)

    velocity = x.function_space.sub(0)
    bcs = [_held(velocity.sub(0), 0, lambda x: x[0] > -1), _held(velocity.sub(1), 0, ends)]
    u, p, c, w = (
        ufl.split(x) if peer else (*ufl.split(x), field(domain, "c", start), field(domain, "w"))
    )
    height, tests = ufl.SpatialCoordinate(domain)[1], ufl.TestFunctions(x.function_space)
    volume, *moments = (
        integrator(ufl.conditional(c < 0, f, 0) * dx(degree=4)) for f in (1, height, u[1])
    )

    def quantities():
        return np.array([moment() for moment in moments]) / volume()

    if peer:
        x.sub(2).interpolate(start)
        (r, s), space = tests[2:], x.function_space

        def residual(rate):
            balance = (rate(c) * s - c * dot(u, grad(s)) + mobility * dot(grad(w), grad(s))) * dx
            potential = ufl.derivative(energy(c), x, _test(x)) - w * r * dx
            return momentum(u, p, c, w, tests[:2], rate) + potential - balance

        corner = fem.locate_dofs_geometrical((space.sub(1), space.sub(1).collapse()[0]), _is_origin)
        bcs.append(fem.dirichletbc(0.0, corner[0], space.sub(1)))
        watched = [np.unique(space.sub(k).dofmap.list) for k in (0, 2)]
        system = System(x, energy(c), bcs=bcs, residual=residual, watched=watched)
        return lambda: (peer(system, dt=1e-3), quantities)
    fields = [
        nsn.Conserved(c, mobility=mobility, velocity=u, potential=w),
        nsn.Governed(x, momentum(u, p, c, w, tests, nsn.Dt), bcs=bcs),
    ]
    return lambda: (nsn.GradientFlow(energy(c), fields, **options), quantities)


def _is_origin(x):
    return np.hypot(x[0], x[1]) < 1e-9
