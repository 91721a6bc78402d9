"""Helpers for the tests of how energies are read."""

import ctypes

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nsn._models.energy import DiscreteEnergy
from dolfinx_nsn._models.reading import Concavity, Reading
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm
from dolfinx_nsn._spaces.layout import Fields, Layout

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
        result = DiscreteEnergy(form, [self.u], self.fields, reading, fixed_sums)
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
