"""Which policies count as stationary, and so are evaluated exactly."""

import numpy as np
import pytest

from hetcast_baselines import (
    evaluate_exactly,
    solve,
)
from hetcast_bench import evaluate, per_batch, per_observation, per_station
from hetcast_gym import InputError, load_scenario


def test_a_random_policy_has_no_exact_cost():
    rng, optimal = np.random.default_rng(0), solve("tiny").policy

    def mostly_optimal(queues):
        return optimal(queues) * (rng.random((len(queues), 1)) > 0.01)

    with pytest.raises(InputError, match="no memory, and with no randomness"):
        evaluate_exactly("tiny", mostly_optimal)


def test_the_order_of_a_stations_channels_does_not_matter():
    scenario = load_scenario("tiny").replace(macro={"users": 2, "power": 4, "channels": 2})

    def both(queues):
        return np.tile([2, 1, 0], (len(queues), 1))

    both.stationary = True
    score = evaluate(scenario, both)
    assert (score.exact, score.note) == (True, None)
    assert score.average_cost == pytest.approx(4 + 8)


@pytest.mark.parametrize(
    ("adapter", "function"),
    [
        (per_batch, lambda seen, masks: seen.sum(axis=1).argmax(axis=1) + 1),
        (per_observation, lambda seen: seen.sum(axis=0).argmax() + 1),
        (per_station, lambda agent, seen, masks: seen.argmax(axis=1) + 1),
    ],
)
def test_an_adapter_keeps_a_functions_own_claim_to_be_stationary(adapter, function):
    function.stationary = True
    scenario = load_scenario("tiny").replace(queue_limit=3)
    assert evaluate(scenario, adapter(scenario, function)).exact
