"""A kind of field that the package does not have, in this one file."""

from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from checks import COMM, dirichlet, function, gather
from dolfinx import fem, mesh

import dolfinx_nsn as nsn
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._dynamics.dynamics import Blocks, Dynamics
from dolfinx_nsn._dynamics.fields import EnergyField
from dolfinx_nsn._spaces.assembly import mass_matrix, stiffness_matrix


@dataclass(frozen=True, eq=False)
class Sobolev(EnergyField):
    """(1 - laplace) du/dt = -dE/du."""

    u: fem.Function
    bcs: list | None = None


class SobolevDynamics(Dynamics, kind=Sobolev):
    def __init__(self, place, field):
        super().__init__(place, field)
        self._metric = mass_matrix(place.model.layout) + stiffness_matrix(place.model.layout)

    @property
    def metric(self):
        return self._metric

    def begin_step(self, formula):
        self._tau, self._base = formula.tau, formula.base[self.place.name]
        self.inputs = (formula.tau,)

    def terms(self, width):
        block = np.zeros((width, width))
        block[self.place.slots, self.place.slots] = 1 / self._tau
        return [(self._metric, block)]

    def blocks(self):
        return Blocks.of(BlockSum.of(self.place.model.layout.graph, self._metric) * (1 / self._tau))

    def add_loads(self, load, target):
        load[:, self.place.slots] += self.place.volume.apply(self._metric, self._base) / self._tau

    def forces(self, test):
        rate = nsn.Dt(self.place.function)
        form = (rate * test + ufl.dot(ufl.grad(rate), ufl.grad(test))) * ufl.dx
        return [self.place.past.with_differences(form, "")]


def model(msh, **keywords):
    u = function(msh, lambda x: np.cos(np.pi * x[0]))
    return nsn.GradientFlow(dirichlet(u), Sobolev(u), **keywords)


@pytest.mark.parametrize("way", ["controlled", "fixed", "adaptive"])
def test_it_runs_and_restarts(way, tmp_path):
    def build():
        msh = mesh.create_unit_interval(COMM, 64)
        if way == "adaptive":
            return nsn.AdaptiveFlow(model, msh, tolerance=0.02)
        return model(msh, dt=0.01 if way == "fixed" else None)

    build().run(until=0.5, checkpoint=tmp_path / "state.h5")
    (flow := build()).load(tmp_path / "state.h5")
    flow.run(until=1.0)
    assert gather(flow.u).max() == pytest.approx(np.exp(-(np.pi**2) / (1 + np.pi**2)), rel=0.02)
