"""The classical iterations in `benchmarks`, and the program that reruns the papers."""

import json
from itertools import islice

import numpy as np
import pytest
from checks import assert_stationary, disc, function, obstacle_energy, square

import dolfinx_nsn as nsn
from benchmarks import baselines
from benchmarks.papers.__main__ import SECTIONS, main


@pytest.mark.parametrize("method", [baselines.block_gauss_seidel, baselines.uzawa])
def test_baselines_reach_the_solution(method):
    u, g, dt = function(square(16), disc), 4e-3, 1e-3
    step = baselines.Step.after(u, g, dt)
    energy = obstacle_energy(u, g)
    nsn.CahnHilliard(energy, u, dt=dt, constraints=[abs(u) <= 1], lumped_mass=True).step()
    new, w = next(islice(method(step), 3000, None))
    assert np.abs(new - u.x.array).max() < 1e-7 and np.abs(new - step.old).max() > 0.01
    assert_stationary(g * (step.stiffness @ new) / step.volumes - step.old - w, new, -1, 1)


def test_papers_run_and_redraw(tmp_path):
    arguments = ["--quick", "--output", str(tmp_path)]
    main(arguments)
    for name in SECTIONS:
        rows = json.loads((tmp_path / f"{name}.json").read_text())
        assert rows and not any("failure" in row for row in rows)

    written = {path: path.read_bytes() for path in tmp_path.glob("control.*")}
    for suffix in "md", "png":
        (tmp_path / f"control.{suffix}").unlink()
    main([*arguments, "--redraw", "control"])
    assert written == {path: path.read_bytes() for path in tmp_path.glob("control.*")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["disks"], "no section"), (["--redraw"], "no data"), (["--quick", "--docs"], "full run")],
)
def test_papers_refuse_bad_arguments(arguments, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "--output", str(tmp_path)])
    assert message in capsys.readouterr().err
