"""Default flows of small random models. `python -m benchmarks.radau` runs more seeds."""

from dataclasses import replace

import pytest

from benchmarks import random_flows
from benchmarks.random_flows import BOUND, STRUCTURES, Simulation, compare, draw


# In the last ones, rounding stirs a field that rests, or a source damps an unstable ripple.
@pytest.mark.parametrize("seed", [*range(3 * len(STRUCTURES)), 566, 1071, 1167, 2085, 5109])
def test_a_random_model_follows_radau(seed):
    model = draw(seed)
    outcome = compare(model)
    assert outcome.error <= BOUND, f"{model}: {outcome}"


def test_the_comparison_notices_a_flow_that_is_too_slow(monkeypatch):
    """A mode that decays a fifth too slowly lags by up to 8% of its height."""

    def slowed(model):
        fields = [replace(field, mobility=0.8 * field.mobility) for field in model.fields]
        return Simulation(replace(model, fields=fields))

    monkeypatch.setattr(random_flows, "Simulation", slowed)
    assert compare(draw(4)).error > BOUND
