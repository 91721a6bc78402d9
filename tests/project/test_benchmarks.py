"""The PFHub scripts at their quick sizes, and the peers of the races."""

from functools import partial

import numpy as np
import pytest

from benchmarks import problems
from benchmarks.models import __main__ as models
from benchmarks.models import published, sides
from benchmarks.models.cases import CASES
from benchmarks.models.newton import NewtonFlow, Settings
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
    peer = partial(NewtonFlow, settings=Settings("gmres-ilu", 1e-3))
    (newton, energy), (spectral, expected) = (
        published.decomposition(64, peer)(),
        published.spectral(None)(),
    )
    start = energy() - expected()
    newton.run(until=3)
    before = expected()
    spectral.run(until=3)
    assert energy() - start - before == pytest.approx(expected() - before, rel=0.05)


@pytest.mark.parametrize(
    ("name", "n", "times"),
    [
        ("obstacle", 14, (15, 30)),
        ("fourfold", 14, (15, 30)),
        ("demo", 14, (0.004,)),
        ("obstacle-3d", 7, (30,)),
        ("quartic", 14, (30,)),
        ("allen-cahn", 14, (5,)),
        ("front", 40, (20,)),
    ],
)
def test_the_lumped_package_solves_the_peers_problem(name, n, times):
    """The races rest on this, since the package finds the values that the peer should reach."""
    case = CASES[name]._replace(n=n, times=times)
    peer = partial(NewtonFlow, settings=Settings("petsc-lu", 1e-4, 1e-3, margin=1e-6))
    start, *found = sides.run_through(case.build(n, peer), (0, *times)).values
    assert abs(found[-1] - start) > 0.1 * abs(start)
    expected = sides.tight_values(case, for_peer=True, tolerance=1e-4)
    assert found == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("name", ["obstacle", "demo", "quartic", "front"])
def test_a_start_follows_its_seed(name):
    peer = partial(NewtonFlow, settings=CASES[name].peer)
    flows = (CASES[name].varied(seed=seed).build(8, peer)()[0] for seed in (1, 1, 2))
    first, again, other = (flow.energy() for flow in flows)
    assert first == again != other


def test_a_race_prints_both_sides_and_the_target(capsys, monkeypatch):
    monkeypatch.setitem(CASES, "front", CASES["front"]._replace(times=(20,), repeats=2))
    models.main(["race", "front", "--n", "40", "--seed", "2", "--tolerance", "1e-3", "--verbose"])
    printed = capsys.readouterr().out
    for part in ("41 nodes", "dolfinx_nsn", "tolerance 0.001", "Newton steps", "The target of 1"):
        assert part in printed
    assert "no fair race" not in printed
    models.main(["race", "front", "--n", "40", "--side", "ours"])
    assert "Newton" not in capsys.readouterr().out


def test_the_work_precision_plot_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setitem(CASES, "front", CASES["front"]._replace(times=(5,), repeats=1))
    models.main(["precision", "front", "--n", "40", "--image", str(tmp_path / "plot.png")])
    assert (tmp_path / "plot.png").stat().st_size > 5000
