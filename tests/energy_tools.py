"""Helpers for the tests of how energies are read."""

import ctypes

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit, mesh
from ufl.algorithms import expand_derivatives

from dolfinx_nsn._energy.energy import DiscreteEnergy
from dolfinx_nsn._energy.reading import Concavity, Reading
from dolfinx_nsn._models.start import read_start
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm
from dolfinx_nsn._spaces.layout import Fields, Layout
from dolfinx_nsn._symbolic.terms import read_energy

VERTEX = {"quadrature_rule": "vertex", "quadrature_degree": 1}
REFUSE, SPLIT, KEEP = Concavity
KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7)


class Setting:
    """An unknown on a small mesh."""

    def __init__(self, msh=None, shape=(), element=("Lagrange", 1)):
        self.mesh = msh or mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        self.space = fem.functionspace(self.mesh, (*element, shape))
        self.u = fem.Function(self.space)
        self.layout = Layout(self.mesh, cells=element[1] == 0)
        self.fields = Fields(self.layout, [self.space])
        self.rows = self.fields.owned_rows(0)
        self.points = self.layout.coordinates()[self.rows].round(14)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.dx, self.ds = ufl.dx(self.mesh), ufl.ds(self.mesh)

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, float))

    def function(self, values, element=("Lagrange", 1)):
        function = fem.Function(fem.functionspace(self.mesh, element))
        function.interpolate(values)
        return function

    def read(self, energy, lower=-np.inf, upper=np.inf, concavity=SPLIT, fixed_sums=(), **options):
        form = energy if isinstance(energy, ufl.Form) else energy * self.dx
        reading = Reading(concavity, **options)
        result = DiscreteEnergy(
            read_energy(form, [self.u]), [self.u], self.fields, reading, fixed_sums
        )
        self.bounds = self.fields.zeros() + lower, self.fields.zeros() + upper
        assert result.refresh(*self.bounds)
        return result

    def state(self, values):
        self.u.interpolate(values)
        return self.fields.read([self.u])

    def integral(self, form):
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    def vector(self, form):
        return VectorForm(self.fields, [form]).assemble()

    def matrix(self, form):
        return MatrixForm(self.fields, self.fields, [[form]]).assemble()

    def mass(self, factor=None):
        trial = ufl.TrialFunction(self.space)
        trial = trial if factor is None else factor * trial
        return self.matrix(ufl.inner(trial, ufl.TestFunction(self.space)) * self.dx)

    def weights(self):
        return self.vector(ufl.TestFunction(self.space) * self.dx)[self.rows, 0]

    def assert_same(self, matrix, expected):
        owned = self.layout.graph.owned_entries
        scale = self.layout.nodes.max(np.abs(expected[:owned]).max(initial=0))
        np.testing.assert_allclose(matrix[:owned], expected[:owned], rtol=0, atol=1e-12 * scale)

    def slopes(self, energy, value, slot=0):
        """The compiled potential's first and second derivatives at each owned node."""
        u = self.fields.zeros() + value
        return np.array([potential_slopes(energy.potential, u, k)[self.rows, slot] for k in (0, 1)])


def potential_slopes(potential, u, which=0):
    """A compiled potential's first (0) or second (1) derivative for each unknown."""
    result = np.zeros((*u.shape, 2))
    for node, slot in np.argwhere(potential.kind >= 0):
        kind = potential.kind[node, slot]
        arrays = result[node, slot], u[node, slot:], potential.data[node, potential.first[kind] :]
        pointers = [array.ctypes.data for array in (*arrays, np.zeros(6))]
        KERNEL(int(potential.slopes[kind]))(*pointers, None, None, None)
    return result[..., which]


def wave(x):
    return 0.6 * np.cos(4 * x[0] + 1) * np.cos(3 * x[1])


def assert_derivatives(model, *forms):
    """At the unknowns' values, the model's E, E' a and b' E'' a are those of a sum of forms."""
    random = np.random.default_rng(model.layout.comm.rank)
    first, second = ([u.copy() for u in model.unknowns] for _ in range(2))
    for direction in first + second:
        direction.x.array[:] = random.uniform(-1, 1, len(direction.x.array))
    u, (a, b) = read_start(model), map(model.fields.read, (first, second))
    gradient, product = _derivatives(model, u, a)
    found = model.energy.value(u), model.nodes.dot(gradient, a), model.nodes.dot(product, b)
    terms = np.array([_expected(model, form, first, second) for form in forms])
    sizes = 1 + np.abs(terms).sum(axis=0)
    np.testing.assert_allclose(found / sizes, terms.sum(axis=0) / sizes, rtol=0, atol=1e-10)


def compile_without_optimising(monkeypatch):
    """For large kernels that run a few times and that no other test shares."""
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", (["-O0"], ""))


def _expected(model, form, first, second):
    """E, E' a and b' E'' a by DOLFINx and UFL, from one compiled form."""

    def along(form, directions):
        pairs = zip(model.unknowns, directions, strict=True)
        parts = [ufl.derivative(form, u, direction) for u, direction in pairs]
        return expand_derivatives(sum(parts[1:], parts[0]))

    choice, slope = fem.Constant(model.layout.mesh, np.zeros(3)), along(form, first)
    forms = [form, slope] + ([] if slope.empty() else [along(slope, second)])
    integrals = [
        integral.reconstruct(choice[k] * integral.integrand())
        for k, part in enumerate(forms)
        for integral in part.integrals()
    ]
    compiled, values = fem.form(ufl.Form(integrals)), []
    for choice.value in np.eye(3):
        values.append(model.layout.mesh.comm.allreduce(fem.assemble_scalar(compiled)))
    return values


def _derivatives(model, u, direction):
    energy, graph = model.energy, model.layout.graph
    matrix = energy.matrix + (0 if energy.concave is None else energy.concave.dense)
    gradient = graph.multiply(matrix, u) - energy.load + potential_slopes(energy.potential, u)
    product = graph.multiply(matrix, direction) + energy.curvature(u) * direction
    if energy.shift is not None:
        gradient -= energy.shift * u
        product -= energy.shift * direction
    if energy.smooth:
        gradient += energy.smooth.gradient(u)
        product += graph.multiply(energy.smooth.hessian(u), direction)
    if energy.pointwise:
        slopes, blocks = energy.pointwise.expand(u)
        gradient += slopes
        product += np.einsum("iab,ib->ia", blocks, direction)
    return gradient, product
