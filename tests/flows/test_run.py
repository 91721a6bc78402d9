"""Watching a run: the history, callbacks, the progress bar and the log."""

import csv
import io
import logging
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from runs import COMM, DT, phases_flow, scalar_flow

import dolfinx_nsn as nsn


def integral(expression):
    return COMM.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx)))


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("periodic", [False, True])
def test_history_has_the_start_and_each_step(periodic):
    flow = scalar_flow(periodic=periodic)
    u, g = flow.u, fem.Constant(flow.u.function_space.mesh, 2e-3)
    rows = []

    def measure(_):
        energy = integral(g * ufl.dot(ufl.grad(u), ufl.grad(u)) - u**2 / 2)
        rows.append((energy, integral(u), flow.report.iterations if flow.report else 0))

    measure(flow)
    flow.step()
    measure(flow)
    flow.run(3.5 * DT, callbacks=[measure])
    history = flow.history
    assert history.time == pytest.approx(DT * np.array([0, 1, 2, 3, 3.5]))
    assert history.dt == pytest.approx(DT * np.array([0, 1, 1, 1, 0.5]))
    found = np.column_stack([history.energy, history.mass, history.iterations])
    assert found == pytest.approx(np.array(rows), rel=1e-11)
    assert history.nodes.tolist() == [36 if periodic else 49] * 5


def test_a_failed_step_leaves_no_row():
    flow = scalar_flow(options=nsn.Options(max_iterations=1))
    with pytest.raises(nsn.ConvergenceError):
        flow.step()
    assert len(flow.history) == 0


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize("make", [scalar_flow, phases_flow])
def test_csv_has_the_names_of_pfhub_and_every_digit(make, shared_path):
    flow, path = make(), shared_path / "new" / "history.csv"
    flow.run(2 * DT)
    flow.history.to_csv(path)
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert list(rows[0])[:2] == ["time", "free_energy"]
    assert [float(row["free_energy"]) for row in rows] == flow.history.energy.tolist()
    assert int(rows[-1]["iterations"]) == flow.report.iterations
    if make is phases_flow:
        assert float(rows[-1]["mass_1"]) == pytest.approx(0.25, rel=1e-12)


@pytest.mark.parallel(1, 2)
def test_one_rank_can_stop_a_run_or_fail_it(shared_path):
    def raising(error, after):
        def callback(flow):
            if COMM.rank == COMM.size - 1 and flow.t > after * DT:
                raise error

        return [callback]

    flow, other = scalar_flow(), scalar_flow()
    flow.run(1.0, callbacks=raising(StopIteration, 1.5), checkpoint=shared_path / "c.h5")
    other.load(shared_path / "c.h5")
    assert other.t == flow.t == 2 * DT
    with pytest.raises(KeyError, match="mine"):
        flow.run(1.0, callbacks=raising(KeyError("mine"), 0))
    assert flow.t == flow.history.time[-1] == pytest.approx(3 * DT)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parallel(1, 2)
@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, None, True),
        (Terminal, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_the_bar_is_for_terminals_and_rank_0(stream, progress, shown, monkeypatch):
    flow = scalar_flow()
    monkeypatch.setattr(sys, "stderr", stream())
    flow.run(2 * DT, progress=progress)
    text = sys.stderr.getvalue()
    if shown and COMM.rank == 0:
        last = text.split("\r")[-1]
        assert "100%" in last
        assert f"t=0.004 dt=0.002 iterations={flow.report.iterations} energy=-" in last
    else:
        assert "%" not in text


def test_steps_and_iterations_are_logged(caplog):
    flow = scalar_flow()
    with caplog.at_level(logging.DEBUG, "dolfinx_nsn"):
        report = flow.step()
    assert sum(m.startswith("iteration ") for m in caplog.messages) == report.iterations
    assert caplog.messages[-1].startswith("t=0.002 ")


@pytest.mark.parallel(1, 2)
def test_bad_arguments_are_refused_before_the_first_step(shared_path):
    flow, series = scalar_flow(), shared_path / "u.xdmf"
    for settings, message in [
        ({"callbacks": [3]}, "list of functions"),
        ({"output": True}, "path of a file"),
        ({"output": shared_path / "u.pvd"}, "ends in .xdmf"),
        ({"output": series, "output_every": 0}, "positive span"),
        ({"checkpoint_every": 1.0}, "checkpoint is not"),
        ({"checkpoint": shared_path}, "is a folder"),
        ({"checkpoint": series, "output": series}, "its own file"),
    ]:
        with pytest.raises(nsn.ModelError, match=message):
            flow.run(DT, **settings)
    assert flow.t == 0
    assert not list(shared_path.iterdir())
