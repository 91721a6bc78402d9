"""What is written down of a flow with several fields: series, tables, pictures, checkpoints."""

import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from runs import COMM, DT, coupled_flow, dendrite, scalar_flow, square, table

import dolfinx_nsn as nsn

DATA = Path(__file__).parents[1] / "data"
# Rough solves would differ from rank to rank by as much as the error of a step allows.
EXACT = nsn.Options(tolerance=1e-8)
FLOWS = {
    "fixed": lambda comm: coupled_flow(square(4, comm), step_tolerance=0.02, options=EXACT),
    "adaptive": lambda comm: nsn.AdaptiveFlow(
        lambda msh: dendrite(msh, dt=DT, scheme="bdf2"), square(3, comm, 12.0), tolerance=0.2
    ),
}


class Killed(BaseException):
    pass


def kill_after(time):
    def callback(flow):
        if flow.t > time:
            raise Killed

    return callback


def values(flow):
    return np.concatenate([table(f).ravel() for f in flow.u])


@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", FLOWS)
def test_a_run_killed_on_two_ranks_goes_on_with_one_or_three(name, shared_path):
    group, path, expected = COMM.Split(COMM.rank // 2), shared_path / "c.h5", None
    if group.size == 2:
        unbroken, kill = FLOWS[name](group), [kill_after(3.5 * DT)]
        unbroken.run(6 * DT)
        expected = values(unbroken), unbroken.history.energy
        with pytest.raises(Killed):
            FLOWS[name](group).run(6 * DT, checkpoint=path, checkpoint_every=DT, callbacks=kill)
    expected = COMM.bcast(expected)
    for comm in (COMM, MPI.COMM_SELF)[: 1 + (COMM.rank == 0)]:
        flow = FLOWS[name](comm)
        flow.load(path)
        assert 0 < flow.t < 6 * DT
        flow.run(6 * DT)
        assert values(flow) == pytest.approx(expected[0], abs=1e-6)
        assert flow.history.energy == pytest.approx(expected[1], rel=1e-5)


@pytest.mark.parallel(1, 2)
def test_a_file_of_version_2_loads():
    """Two ranks wrote it after three steps. It must never be written anew."""
    flow, unbroken = (coupled_flow(square(3), dt=DT, scheme="bdf2") for _ in range(2))
    flow.load(DATA / "coupled-v2.h5")
    assert flow.history.time == pytest.approx(DT * np.arange(4))
    assert flow.energy() == pytest.approx(flow.history.energy[-1], rel=1e-12)
    flow.step()
    unbroken.run(4 * DT)
    assert values(flow) == pytest.approx(values(unbroken), abs=1e-6)


def test_a_file_with_other_fields_is_refused(tmp_path):
    scalar_flow(square(3)).save(tmp_path / "one.h5")
    flow = coupled_flow(square(3))
    before = values(flow)
    with pytest.raises(nsn.ModelError, match="CahnHilliard"):
        flow.load(tmp_path / "one.h5")
    with pytest.raises(nsn.ModelError, match="field"):
        dendrite(square(3)).load(DATA / "coupled-v2.h5")
    assert (values(flow) == before).all()


@pytest.mark.parallel(1, 2)
def test_series_and_tables_use_the_functions_names(shared_path):
    flow = coupled_flow(square(3), dt=DT)
    flow.run(2 * DT, output=shared_path / "run.xdmf")
    flow.history.to_csv(shared_path / "run.csv")
    names = {item.get("Name") for item in ET.parse(shared_path / "run.xdmf").iter("Attribute")}
    assert {name.partition("_")[0] for name in names} == {"c", "eta", "z", "T", "w"}
    rows = np.genfromtxt(shared_path / "run.csv", delimiter=",", names=True)
    assert rows["mass_c"] == pytest.approx(rows["mass_c"][0], abs=1e-12)
    assert rows["mass_eta_1"] == pytest.approx(flow.history.mass[:, 2])
    assert rows["mass_T"] - rows["mass_eta_0"] == pytest.approx(1 / 4 - 1 / 2, abs=1e-7)
