"""Random energies mean what DOLFINx assembles from them. Set NSN_SEEDS=0:200 for a long run."""

import os

import pytest
from dolfinx import jit
from grammar import compare

SEEDS = range(*map(int, os.environ.get("NSN_SEEDS", "0:2").split(":")))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("seed", SEEDS)
def test_value_gradient_and_hessian_are_those_of_dolfinx(seed, monkeypatch):
    # Optimising would take most of the time, and each kernel runs on a dozen cells.
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", (["-O0"], ""))
    compare(seed)
