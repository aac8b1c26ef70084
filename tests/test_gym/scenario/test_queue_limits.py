"""The queue limits that HetCast chooses for a scenario that gives none."""

import json

import numpy as np
import pytest

from hetcast_baselines import Simulation, index, load_solution, simulate, solve
from hetcast_bench import compare, train
from hetcast_gym import InputError, load_scenario, random_scenario
from hetcast_gym.internal import phases, without_traffic


def unlimited(name, **keys):
    return load_scenario(name).replace(queue_limit=None, **keys)


BURSTS = {"pmf": [[0.9, 0, 0, 0, 0, 0.1], [0.5, 0.5]], "power": 4}
SOLVABLE = {
    "free power": unlimited("tiny", weight=0),
    "small": unlimited("small"),
    "where 29% were dropped": unlimited("small", weight=12),
    "costly power": unlimited("tiny", weight=100),
    "slow": unlimited("horizon-4"),
    "changing caches": unlimited("caching"),
    "fading": unlimited("fading", contents=2),
    "bursts": load_scenario({"contents": 2, "arrivals": "pmf", "weight": 5, "macro": BURSTS}),
}


@pytest.mark.parametrize("scenario", SOLVABLE.values(), ids=SOLVABLE)
def test_the_optimum_drops_under_a_hundredth_of_a_percent_but_not_at_half_the_limits(scenario):
    assert solve(scenario).drop_rate < 1e-4
    halved = scenario.with_limits(np.maximum(scenario.network.queue_limits * 2 // 5, 1))
    assert solve(halved).drop_rate > 1e-4


def test_small_networks_stay_small_and_keep_their_optimum():
    assert unlimited("small").network.state_count < 2 * load_scenario("small").network.state_count
    assert solve(unlimited("small")).average_cost == pytest.approx(17.8606, abs=1e-4)


@pytest.mark.usefixtures("rough_baselines")
@pytest.mark.parametrize(
    "keywords", [{}, {"load": 0.3}, {"churn": (200, 400)}, {"interference": 3, "weight": 40}]
)
def test_index_drops_as_little_on_a_generated_network(keywords):
    scenario = random_scenario(71, cells=4, contents=12, **keywords).replace(queue_limit=None)
    assert simulate(scenario, index(scenario), Simulation(8, 3000, 500)).drop_rate < 1e-4


def test_a_stations_own_limit_is_kept():
    scenario = unlimited("tiny", macro={"users": 2, "power": 4, "queue_limit": [3, 50]})
    assert scenario.network.queues.limit.tolist() == [
        3,
        50,
        unlimited("tiny").network.queues.limit[2],
    ]


def test_replace_and_sweeps_choose_afresh(tmp_path):
    scenario = unlimited("tiny")
    scenario.save(tmp_path / "tiny.toml")
    heavier = load_scenario(tmp_path / "tiny.toml").replace(weight=30)
    assert (heavier.network.queues.limit > scenario.network.queues.limit).all()
    assert scenario.with_limits() == scenario
    kept = scenario.with_limits().replace(weight=30)
    np.testing.assert_equal(kept.network.queue_limits, scenario.network.queue_limits)
    found = compare(scenario, {"weight": [1, 30]}, ["optimal"], tmp_path)
    assert (found.series("optimal", "drop_rate") < 1e-4).all()


def test_models_of_a_scenario_have_its_limits():
    shifting, churning = unlimited("shifting"), unlimited("trending")
    for scenario, models in [(shifting, phases(shifting)), (churning, [])]:
        for model in [*models, scenario.fitted(), without_traffic(scenario)]:
            np.testing.assert_equal(model.network.queue_limits, scenario.network.queue_limits)


def test_a_solution_and_a_run_record_the_limits_that_they_used(tmp_path):
    scenario = unlimited("tiny")
    solve(scenario).save(tmp_path / "tiny.npz")
    train(scenario, "q-learning", tmp_path / "run", steps=128)
    header = json.loads(np.load(tmp_path / "tiny.npz")["header"].tobytes())
    for stored in map(load_scenario, [header["scenario"], tmp_path / "run/scenario.toml"]):
        assert stored == scenario and not stored.has_chosen_limits
    assert load_solution(tmp_path / "tiny.npz", scenario).drop_rate == header["drop_rate"]


def test_limits_past_the_greatest_are_refused():
    with pytest.raises(InputError, match="Lower the weight, or give a queue_limit"):
        unlimited("small", weight=1e12)
