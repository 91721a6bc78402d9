"""Random energies mean what DOLFINx assembles from them. Set NSN_SEEDS=0:200 for a long run."""

import os

import pytest
from energy_tools import compile_without_optimising
from grammar import compare

SEEDS = range(*map(int, os.environ.get("NSN_SEEDS", "77:78").split(":")))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("seed", SEEDS)
def test_value_gradient_and_hessian_are_those_of_dolfinx(seed, monkeypatch):
    compile_without_optimising(monkeypatch)
    compare(seed)
