"""The PFHub scripts at their quick sizes, and the peers of the races."""

from functools import partial

import numpy as np
import pytest

from benchmarks import problems
from benchmarks.models import published
from benchmarks.models.newton import NewtonFlow
from benchmarks.pfhub.__main__ import RUNS, main


@pytest.mark.parametrize("name", ["1c", "1d", "6a", "8a-1.01"])
def test_a_pfhub_script_writes_a_falling_energy(name, tmp_path):
    main([name, "--quick", "--folder", str(tmp_path)])
    table = np.genfromtxt(tmp_path / f"{name}.csv", delimiter=",", names=True)
    assert table["time"][[0, -1]] == pytest.approx([0, RUNS[name].quick_time])
    assert table["free_energy"][-1] < table["free_energy"][0]


def test_the_spectral_peer_has_the_energies_of_pfhub_1b():
    flow, energy = published.spectral(None)()
    for time, expected in problems.PFHUB_1B_SPECTRAL.items():
        flow.run(until=time)
        assert energy() == pytest.approx(expected, rel=0.005)


def test_the_newton_peer_follows_the_spectral_one():
    peer = partial(NewtonFlow, solver="gmres-ilu", tolerance=1e-3)
    (newton, energy), (spectral, expected) = (
        published.decomposition(64, peer)(),
        published.spectral(None)(),
    )
    start = energy() - expected()
    newton.run(until=3)
    before = expected()
    spectral.run(until=3)
    assert energy() - start - before == pytest.approx(expected() - before, rel=0.05)
