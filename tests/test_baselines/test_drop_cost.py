"""The key `drop_cost`, in the envs, solvers, analysis, bounds and `index`."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    analyse,
    evaluate_exactly,
    export_mdp,
    hindsight_bound,
    index,
    lower_bound,
    randomized,
    simulate,
    solve,
    tabulate,
)
from hetcast_baselines.exact.states import observations_of
from hetcast_bench import evaluate, explain
from hetcast_gym import HetCastEnv, VectorReward, load_scenario, random_scenario
from obvious import linear_program
from obvious_analysis import explicit, small_keys

KEYS = {"contents": 2, "arrivals": "poisson", "weight": 8, "queue_limit": 5}
KEYS["macro"] = {"rates": [0.6, 0.4], "power": 4}
KEYS["small_cells"] = [{"rates": [1.2, 0.4], "cache": [1], "power": 1.5}]
OPTIMA = {0: 14.92844168, 4: 18.36513546, 40: 21.04984577}
COSTLY = load_scenario(KEYS | {"drop_cost": 40})


@pytest.mark.parametrize(("drop_cost", "optimum"), OPTIMA.items())
def test_the_reference_optima(drop_cost, optimum):
    scenario = load_scenario(KEYS | {"drop_cost": drop_cost})
    mdp = export_mdp(scenario)
    found = [solve(scenario, method).average_cost for method in ("rvi", "pia", "spia")]
    found += [evaluate_exactly(scenario, solve(scenario).policy).average_cost]
    found += [analyse(scenario, solve(scenario).policy).average_cost]
    found += [linear_program([each.toarray() for each in mdp.transitions], mdp.costs)]
    assert found == pytest.approx([optimum] * 6, abs=1e-6)
    by_queue, by_content = (lower_bound(scenario, by).lower_bound for by in ("queue", "content"))
    assert 0.95 * optimum < by_queue <= by_content <= optimum + 1e-6
    assert 0 <= evaluate(scenario, "index").gap < 0.005


@pytest.mark.usefixtures("rough_baselines")
@pytest.mark.parametrize("seed", range(9))
def test_with_every_feature_against_a_linear_program(seed):
    """In the long run, the drops are the arrivals minus the requests served."""
    scenario, transitions, costs, _ = explicit(small_keys(seed))
    env, served = HetCastEnv(scenario, action_mode="joint"), np.empty(costs.shape)
    for state, action in np.ndindex(costs.shape):
        seen = observations_of(scenario.network, np.array([state]))
        start = seen if isinstance(seen, dict) else {"queues": seen}
        env.reset(options={name: part[0] for name, part in start.items()})
        served[state, action] = env.step(action)[4]["served"]
    optimum = linear_program(transitions, costs + 7 * (scenario.rates.sum() - served))
    priced = scenario.replace(drop_cost=7)
    assert solve(priced).average_cost == pytest.approx(optimum, abs=1e-6)
    assert 0.8 * optimum <= lower_bound(priced, trials=30).lower_bound <= optimum + 1e-6
    assert evaluate_exactly(priced, index(priced)).average_cost < 1.05 * optimum + 1e-6


def test_the_reward_of_single_and_vector_envs():
    single = VectorReward(gym.make("HetCast-v0", scenario=COSTLY))
    vector, dropped = gym.make_vec("HetCast-v0", 40, scenario=COSTLY), 0
    single.reset(seed=0)
    vector.reset(seed=0)
    for action in [0] * 9 + [1, 2, 3]:
        _, objectives, _, _, info = single.step(action)
        cost = info["delay_cost"] + 8 * info["power_cost"] + 40 * info["dropped"]
        assert objectives @ [1, 8] == vector.step([action] * 40)[1][0] == -cost
        assert objectives in single.reward_space
        dropped += info["dropped"]
    assert dropped > 0


def test_values_satisfy_the_bellman_equation_of_the_exported_mdp():
    mdp, states = export_mdp(COSTLY), observations_of(COSTLY.network, np.arange(216))
    for policy in (None, randomized(COSTLY)):
        found = analyse(COSTLY, policy, discount=0.9)
        values = found.values(states)
        expected = mdp.costs + 0.9 * np.transpose([each @ values for each in mdp.transitions])
        assert found.action_values(states) == pytest.approx(expected)
        chosen = (
            expected.min(1) if policy is None else (policy.probabilities(states) * expected).sum(1)
        )
        assert values == pytest.approx(chosen)


def test_exact_and_simulated_costs_and_their_explanation_agree():
    runs = Simulation(32, 2000, 100)
    for policy in (randomized(COSTLY), tabulate(COSTLY, index(KEYS))):
        exact, played = evaluate_exactly(COSTLY, policy), simulate(COSTLY, policy, runs)
        assert exact.dropped > 0.1
        assert played.average_cost == pytest.approx(exact.average_cost, abs=2 * played.half_width)
        by_gaps = evaluate(COSTLY, policy, runs, exact=False)
        assert by_gaps.average_cost == pytest.approx(exact.average_cost, rel=0.02)
        found = explain(COSTLY, policy)
        assert OPTIMA[40] + found.extra_cost == pytest.approx(exact.average_cost)
        assert found.drop_rate == pytest.approx(exact.drop_rate)


@pytest.mark.usefixtures("rough_baselines")
@pytest.mark.parametrize("keywords", [{}, {"churn": (100, 100)}, {"fetch_cost": 20}])
def test_bounds_and_index_count_drops_on_a_larger_network(keywords):
    free = random_scenario(3, cells=2, contents=8, load=6, weight=3, queue_limit=6, **keywords)
    priced, runs = free.replace(drop_cost=30), Simulation(8, 600, 100)
    aware, unaware = (simulate(priced, index(each), runs) for each in (priced, free))
    assert aware.average_cost < 0.8 * unaware.average_cost
    for bound in (
        lambda s: lower_bound(s, trials=40).lower_bound,
        lambda s: hindsight_bound(s, runs),
    ):
        assert 1.3 * bound(free) < bound(priced) < aware.average_cost + 2 * aware.half_width
    terms = {p.description: p.cost for p in explain(priced, index(free), runs).parts[:4]}
    assert terms["drops"] == pytest.approx(30 * (unaware.dropped - aware.dropped))
