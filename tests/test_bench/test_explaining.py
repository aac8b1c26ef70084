import numpy as np
import pytest

from hetcast_baselines import Simulation, TablePolicy, analyse, evaluate_exactly, simulate, solve
from hetcast_bench import evaluate, explain, load_policy
from hetcast_gym import load_scenario, random_scenario
from obvious_analysis import Declared, explicit, small_keys

SHORT = Simulation(8, 400, 100)


@pytest.mark.parametrize("seed", range(15))
def test_the_mistakes_add_up_to_the_exact_gap(seed):
    scenario, _, costs, _ = explicit(small_keys(seed))
    optimum = solve(scenario).average_cost
    probabilities = np.random.default_rng(seed).dirichlet(np.ones(costs.shape[1]), len(costs))
    for policy in (load_policy(scenario, "greedy"), Declared(scenario, probabilities)):
        found = explain(scenario, policy)
        excess = evaluate_exactly(scenario, policy).average_cost - optimum
        assert found.exact
        assert sum(part.cost for part in found.parts) == pytest.approx(excess, abs=1e-6)
        assert sum(part.cost for part in found.shortened(1).parts) == pytest.approx(
            found.extra_cost
        )
        assert len({part.description for part in found.parts}) == len(found.parts)


def test_a_planted_mistake_is_named_with_its_state():
    optimal = solve("small").policy
    truth, table = analyse("small").distribution, optimal.table.copy()
    state = np.unravel_index((truth * (table == 3)).argmax(), table.shape)
    table[state] = 0
    (part,) = explain("small", TablePolicy("small", table)).parts
    assert part.description == "idles where the macro station should send content 3"
    assert part.typical_state == {"queues": [list(state[:3]), [state[3], 0, 0]]}
    assert part.share == pytest.approx(1)
    assert explain("small", optimal).parts == []


def test_cache_swaps_are_explained_too(hetcast):
    keys = load_scenario("caching").replace(queue_limit=3)
    keys.save("net.toml")
    assert "makes no swap where cell 1 should fetch content" in hetcast(
        "explain", "net.toml", "--policy", "greedy"
    )
    listed = hetcast("explain", "net.toml", "--policy", "greedy", "--json")
    assert listed["gap"] == pytest.approx(evaluate(keys, "greedy").gap, abs=1e-7)
    assert "cached" in listed["parts"][0]["typical_state"]


def test_a_rule_with_memory_is_explained_by_the_gaps_of_its_own_actions():
    runs = Simulation(32, 400, 100)  # With few runs, the measured cost may seem the more precise.
    found, score = explain("tiny", "lwf", runs), evaluate("tiny", "lwf", runs)
    assert (found.exact, score.by_bellman_gaps) == (False, True)
    assert found.gap == pytest.approx(score.gap, abs=1e-6)


@pytest.mark.parametrize("features", [{"fading": True, "channels": 2}, {"fetch_cost": 3}])
@pytest.mark.usefixtures("rough_baselines")
def test_on_a_large_network_each_kind_of_part_adds_up_to_the_difference_from_index(features):
    scenario = random_scenario(4, cells=2, contents=4, load=2, **features)
    found = explain(scenario, "greedy", SHORT)
    ours, theirs = (
        simulate(scenario, load_policy(scenario, name), SHORT) for name in ("greedy", "index")
    )
    assert found.reference_cost == pytest.approx(theirs.average_cost)
    for kind in ("term", "station", "content"):
        total = sum(part.cost for part in found.parts if part.kind == kind)
        assert total == pytest.approx(ours.average_cost - theirs.average_cost)
    (delay,) = (part for part in found.parts if part.description == "delay")
    assert delay.cost == pytest.approx(ours.delay_cost - theirs.delay_cost)
    assert "By content:" in str(found)


def test_a_slow_network_is_simulated_for_as_long_as_the_protocol_asks():
    truth = analyse("horizon-4", discount=0.9)
    found = explain("horizon-4", lambda seen: truth.policy(seen), Simulation(runs=4))
    assert found.extra_cost + found.reference_cost == pytest.approx(truth.average_cost, rel=0.01)
    brief = explain("horizon-4", lambda seen: truth.policy(seen), SHORT)
    assert "unsettled" in brief.note
    assert all(part.half_width > 0 for part in brief.parts)
