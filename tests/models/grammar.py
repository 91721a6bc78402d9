"""Random energies from a grammar of UFL, and their comparison with what DOLFINx assembles.

The reference differs from the energy only by the documented lumping, and its derivatives are UFL's.
"""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from energy_tools import KEEP, REFUSE, SPLIT, VERTEX, assert_derivatives

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._models.model import DiscreteModel, NotConvex, Reading, Statement

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


class Draw:
    """One mesh, its unknowns and data, and an energy with its reference."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.cell = self.choose(*CELLS, "triangle", "quadrilateral")
        self.mesh = self._mesh()
        self.dimension, self.x = self.mesh.topology.dim, ufl.SpatialCoordinate(self.mesh)
        self.box = self.cell in ("quadrilateral", "hexahedron")
        shapes = self.choose([()], [()], [(2,)], [(), ()], [(), (self.dimension,)])
        self.unknowns = [self.function(("Lagrange", 1, shape)) for shape in shapes]
        self.values = [c for u in self.unknowns for c in (u if u.ufl_shape else [u])]
        self.changing, self.measures = [], self._measures()
        self.concavity = self.choose(KEEP, KEEP, SPLIT, REFUSE)
        self.lump_coupled = self.concavity is KEEP and self.choose(False, True)
        # A lumped component has all its powers lumped, so it gets none from other terms.
        self.well = self.choose(None, self.choose(*self.values))
        self.pair = [value for value in self.values if value is not self.well][:2]
        lumped = [self.well, *self.pair * self.lump_coupled]
        self.plain = [value for value in self.values if not any(value is x for x in lumped)]
        kinds = [self.quadratic, self.quadratic, self.potential, self.smooth, self.coupling]
        terms = [self.stiffness(), *(self.choose(*kinds)() for _ in range(3))]
        if self.well is not None:
            terms.append(self.polynomial())
        energies, self.references = zip(*terms, strict=True)
        self.energy = sum(energies[1:], energies[0])

    def choose(self, *options):
        return options[self.random.integers(len(options))]

    def _mesh(self):
        kind, comm = mesh.CellType[self.cell], MPI.COMM_WORLD
        if self.cell == "interval":
            msh = mesh.create_unit_interval(comm, 5)
        elif self.cell in CELLS[:3]:
            msh = mesh.create_unit_square(comm, 3, 2, kind)
        else:
            msh = mesh.create_unit_cube(comm, 2, 1, 1, kind)
        x = msh.geometry.x[:, : msh.topology.dim]
        x += 0.04 * np.sin(5 * x.sum(axis=1, keepdims=True) + np.arange(x.shape[1]))
        return msh

    def _measures(self):
        measures = []
        for name, dimension in ("dx", self.dimension), ("ds", self.dimension - 1):
            self.mesh.topology.create_connectivity(dimension, self.dimension)
            entities = mesh.locate_entities(self.mesh, dimension, lambda x: x[0] < 9)
            sides = 1 + (mesh.compute_midpoints(self.mesh, dimension, entities)[:, 0] > 0.45)
            tags = mesh.meshtags(self.mesh, dimension, entities, sides.astype(np.int32))
            measures.append(ufl.Measure(name, self.mesh, subdomain_data=tags))
        return measures

    def function(self, element):
        """A Function with values between 0.2 and 0.8."""
        function = fem.Function(fem.functionspace(self.mesh, element))
        count = int(np.prod(function.ufl_shape))
        waves, phases = self.random.uniform(-4, 4, (count, 3)), self.random.random((count, 1))
        function.interpolate(lambda x: 0.5 + 0.3 * np.sin(waves @ x + 6 * phases))
        return function

    def measure(self):
        return self.choose(*self.measures, self.measures[0])(
            self.choose("everywhere", "everywhere", 1, 2, (1, 2))
        )

    def rule(self, measure):
        """The same measure with a stated rule."""
        rules = [{"quadrature_degree": int(self.random.integers(5))}] * 3
        if measure.integral_type() == "cell":
            points, weights = basix.make_quadrature(self.mesh.basix_cell(), 2)
            custom = {"quadrature_points": 0.9 * points, "quadrature_weights": 1.1 * weights}
            rules += [VERTEX, {"quadrature_rule": "custom"} | custom]
            rules += [{"quadrature_rule": "GLL", "quadrature_degree": 3}] * self.box
        return measure.reconstruct(metadata=self.choose(*rules))

    def lumped(self, measure):
        point = self.dimension == 1 and measure.integral_type() != "cell"
        return measure.reconstruct(metadata={} if point else VERTEX)

    def datum(self, jumps=True):
        """A positive expression that is free of the unknowns."""

        def tracked(item):
            self.changing.append(item)
            return item

        variant = {"lagrange_variant": basix.LagrangeVariant.legendre}
        leaves = [
            lambda: ufl.as_ufl(round(self.random.uniform(0.3, 3), 2)),
            lambda: tracked(fem.Constant(self.mesh, self.random.uniform(0.5, 2))),
            lambda: tracked(fem.Constant(self.mesh, self.random.uniform(0.5, 2, 2)))[1],
            lambda: tracked(self.function(("Lagrange", self.choose(1, 2)))),
            lambda: tracked(self.function(("Lagrange", 1, (2,))))[1],
            lambda: 1 + self.x[0] ** 2,
            lambda: ufl.exp(ufl.sin(3 * self.x[self.dimension - 1])),
            lambda: self.datum(jumps) * self.datum(jumps),
            lambda: self.datum(jumps) / (1 + self.datum(jumps)),
            lambda: ufl.max_value(self.datum(jumps), 0.61),
            lambda: ufl.conditional(ufl.lt(self.x[0], 0.437), self.datum(jumps), 2),
        ]
        leaves += jumps * [
            lambda: tracked(self.function(("DG", self.choose(0, 1)))),
            lambda: self.function(basix.ufl.element("DG", self.cell, 0, **variant)),
            lambda: 1 + self.function(("Lagrange", 1)).dx(0) ** 2,
            lambda: ufl.conditional(ufl.gt(self.function(("DG", 0)), 0.5), 1.5, self.datum()),
        ]
        return self.choose(*leaves)()

    def plain_value(self):
        """A component whose powers are not lumped, or else a derivative."""
        return self.choose(*self.plain) if self.plain else self.slope()

    def slope(self):
        u, axis = self.choose(*self.unknowns), int(self.random.integers(self.dimension))
        options = [lambda: self.choose(*self.values).dx(axis)]
        if u.ufl_shape == (self.dimension,):
            options += [lambda: ufl.div(u), lambda: ufl.sym(ufl.grad(u))[0, axis]]
        if not u.ufl_shape:
            options.append(lambda: ufl.dot(ufl.grad(ufl.variable(u)), self.x))
        return self.choose(*options)()

    def affine(self):
        first, second = (self.choose(self.plain_value, self.slope)() for _ in range(2))
        return self.choose(
            lambda: first - self.datum(),
            lambda: first + self.datum() * second,
            lambda: ufl.conditional(ufl.ge(self.datum(), 0.93), first, 2 * second),
        )()

    def stiffness(self):
        density = sum(ufl.inner(ufl.grad(u), ufl.grad(u)) for u in self.unknowns)
        return (density * self.measures[0](degree=3),) * 2

    def quadratic(self):
        density = self.choose(
            lambda: self.affine() ** 2,
            lambda: -self.affine(),
            lambda: self.affine() * self.affine(),
            lambda: ufl.diff((v := ufl.variable(self.affine())) ** 2, v) + self.datum(),
        )()
        return (self.datum() * density * self.rule(self.measure()),) * 2

    def potential(self):
        u, a = self.choose(*self.values), self.datum(jumps=False)
        density = self.choose(
            lambda: u * ufl.ln(u) + (1 - u) * ufl.ln(1 - u),
            lambda: u * ufl.ln(u / a),
            lambda: ufl.ln((1 + u) / (1 - u)) * u,
            lambda: abs(u - a / 2.1),
            lambda: ufl.max_value(u - a / 3.1, 0) ** 2,
            lambda: ufl.conditional(u > 0.47, (u - 0.47) ** 3, 0.47 - u),
            lambda: self.choose(ufl.cos, ufl.exp, ufl.tanh, ufl.atan, ufl.erf)(a * u),
            lambda: -ufl.sqrt(u - u**2),
            lambda: self.choose(ufl.asin, ufl.acos)(2 * u - 1),
            lambda: (u + a) ** self.choose(-3, 1.5, 2.7, -0.5),
        )()
        density, measure = self.datum() * density, self.measure()
        return density * self.choose(measure, self.rule(measure)), density * self.lumped(measure)

    def polynomial(self):
        """A well with no constant term, which some readings lump and others integrate."""
        u, a, measure = self.well, self.datum(), self.measure()
        density = (
            self.datum()
            * self.choose(
                lambda: (u - a) ** 2 * u**2,
                lambda: u**3 * (6 * u**2 - 15 * u + 10) + a * u,
                lambda: u * (u**2 + a) ** 3 - u**2,
            )()
        )
        return density * measure, density * self.lumped(measure)

    def smooth(self):
        p, q = self.slope(), self.choose(self.slope, lambda: self.choose(*self.values))()
        density = self.choose(
            lambda: ufl.sqrt(self.datum() + p**2 + q**2),
            lambda: (self.datum() + q**2) * p**2,
            lambda: ufl.cosh(p / 9 + q / 7),
            lambda: ufl.max_value(p + 2.1 * q - self.datum(), 0) ** 2,
            lambda: ufl.cos(3 * ufl.atan2(p, 30 + q**2)),
            lambda: ufl.conditional(self.datum() > 0.93, p**4, ufl.ln(1 + (p + 2.1 * q) ** 2)),
        )()
        return (self.datum() * density * self.rule(self.measure()),) * 2

    def coupling(self):
        if len(self.pair) < 2:
            return self.smooth()
        a, b, measure = *self.pair, self.measure()
        density = (
            self.datum()
            * self.choose(
                lambda: ufl.exp(a * b),
                lambda: a**2 * b * ufl.ln(b),
                lambda: ufl.sqrt(1 + a**2 + b**4),
            )()
        )
        if self.lump_coupled:
            return density * measure, density * self.lumped(measure)
        return (density * self.rule(measure),) * 2


def read(draw):
    bounds = [bound for value in draw.values for bound in (value >= 0.1, value <= 0.9)]
    for concavity in (draw.concavity, KEEP):
        try:
            reading = Reading(concavity, lump_coupled=draw.lump_coupled)
            return DiscreteModel(draw.energy, draw.unknowns, Statement(bounds), reading)
        except ModelError as refusal:
            assert concavity is not KEEP
            assert isinstance(refusal, NotConvex) or "convex" in str(refusal)


def compare(seed):
    """The value and two derivatives along random directions agree, after the data have changed."""
    draw = Draw(seed)
    model = read(draw)
    for item in draw.changing:
        (item.value if isinstance(item, fem.Constant) else item.x.array)[...] *= 1.01
    try:
        model.refresh()
    except NotConvex:
        model = read(draw)
    assert_derivatives(model, *draw.references)
