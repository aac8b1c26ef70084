"""Several channels, interference and separate bands, in the solvers, bounds and policies."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

import hetcast_baselines as hb
from hetcast_baselines.policies._independent_set_kernels import heaviest_independent_set
from hetcast_baselines.policies.independent_sets import search_plan
from hetcast_bench import evaluate, leaderboard, train
from hetcast_gym import load_scenario, random_scenario, schedule_to_action
from obvious import WIDER, Obvious, optimum_when_told, wider_keys


@pytest.mark.parametrize("case", WIDER)
def test_reference_optima_and_the_env_under_them(case):
    scenario, optimum = load_scenario(WIDER[case]["scenario"]), WIDER[case]["optimal"]
    for method in ("spia", "pia", "rvi"):
        solution = hb.solve(scenario, method)
        assert solution.average_cost == pytest.approx(optimum, abs=1e-6)
    assert hb.evaluate_exactly(scenario, solution.policy).average_cost == pytest.approx(optimum)
    for mode in ("joint", "factored"):
        env = gym.make_vec("HetCast-v0", 500, scenario=scenario, action_mode=mode)
        queues, costs = env.reset(seed=0)[0], []
        for _ in range(220):
            queues, rewards, *_ = env.step(
                schedule_to_action(scenario, solution.policy(queues), mode)
            )
            costs.append(-rewards)
        by_env = np.mean(costs[20:], axis=0)
        assert abs(by_env.mean() - optimum) < 4 * by_env.std() / 500**0.5 < 0.05


@pytest.mark.parametrize("seed", range(36))
def test_a_linear_program_then_every_bound_and_policy(seed):
    keys = wider_keys(seed, 260)
    obvious, scenario = Obvious(keys), load_scenario(keys)
    optimum = obvious.optimum()
    assert hb.solve(scenario).average_cost == pytest.approx(optimum, abs=1e-6)
    assert obvious.optimum(masked=True) == pytest.approx(optimum, abs=1e-6)
    for method, budget in [("queue", None), ("group", 12), ("content", None)]:
        bound = hb.lower_bound(scenario, method, budget=budget)
        assert bound.lower_bound <= optimum + 1e-6
    assert bound.lower_bound >= 0.75 * optimum - 1e-6
    assert hb.evaluate_exactly(scenario, bound.policy).average_cost <= 1.05 * optimum + 1e-6

    plan = hb.Simulation(runs=2, slots=40, burn_in=0)
    played = hb.simulate(scenario, bound.policy, plan).average_cost
    assert hb.hindsight_bound(scenario, plan) <= played + 1e-9

    scores = np.array(
        [[obvious.cost(obvious.after(s, u), u) for u in obvious.actions] for s in obvious.states]
    )
    chosen = hb.tabulate(scenario, hb.greedy(scenario)).table.ravel()
    np.testing.assert_allclose(scores[np.arange(len(scores)), chosen], scores.min(axis=1))
    base, ssa = (hb.evaluate_exactly(scenario, p(scenario)) for p in (hb.randomized, hb.ssa))
    assert ssa.average_cost <= base.average_cost + 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_the_told_bound_holds_too(seed):
    keys = wider_keys(seed, 70)
    ranking = [*range(1, keys["contents"] + 1)]
    keys["shifting"] = {"mean_slots": 8, "rankings": [ranking, ranking[::-1]]}
    assert hb.lower_bound(keys).lower_bound <= optimum_when_told(keys) + 1e-6


@pytest.mark.parametrize("case", WIDER)
def test_randomized_acts_as_its_closed_form_says(case):
    keys = WIDER[case]["scenario"]
    exact = hb.evaluate_exactly(keys, hb.randomized(keys))
    simulated = hb.simulate(keys, hb.randomized(keys), hb.Simulation(400, 400, 50))
    for name in ("delay_cost", "power_cost", "macro_share", "cell_share"):
        assert getattr(simulated, name) == pytest.approx(getattr(exact, name), rel=0.015)


def most_claimed(network, claims):
    rows = np.array([np.isin(range(len(claims)), cells) for cells in network.interference])
    constraint = optimize.LinearConstraint(rows, ub=1)
    return -optimize.milp(-claims, constraints=constraint, integrality=1, bounds=(0, 1)).fun


@pytest.mark.parametrize(
    ("cells", "probability", "exact"),
    [(6, 0.5, True), (20, 0.2, True), (90, 0.012, True), (64, 0.1, False)],
)
def test_the_cells_on_air_against_an_integer_program(cells, probability, exact):
    rng = np.random.default_rng(cells)
    pairs = [
        list(p)
        for p in itertools.combinations(range(1, cells + 1), 2)
        if rng.random() < probability
    ]
    network = random_scenario(0, cells=cells).replace(interference=pairs).network
    claims = rng.exponential(size=(10, cells + 1)) * (rng.random((10, cells + 1)) < 0.8)
    plan, on_air = search_plan(network), np.ones(claims.shape, bool)
    for weights, chosen in zip(claims, on_air, strict=True):
        heaviest_independent_set(plan, weights, np.empty(plan.first_node[-1] + 1), chosen)
    assert not any(on_air[:, pair].all(axis=1).any() for pair in pairs)
    shares = (claims * on_air).sum(axis=1) / [most_claimed(network, each) for each in claims]
    assert (len(plan.others) == 0) == exact
    assert shares.mean() > (1 - 1e-9 if exact else 0.95)


def test_the_structure_check_says_what_the_theorems_do_not_cover():
    assert hb.check_structure(hb.solve(WIDER["no-interference"]["scenario"]).policy).caveat is None
    for case in ("chain", "separate-bands", "two-macro-channels"):
        with pytest.warns(UserWarning, match="do not cover this network"):
            assert hb.check_structure(hb.solve(WIDER[case]["scenario"]).policy).caveat


def test_the_index_on_dense():
    bound, plan = hb.lower_bound("dense", budget=100_000), hb.Simulation(8, 1500, 500)
    index, ssa = (
        hb.simulate("dense", p, plan).average_cost for p in (bound.policy, hb.ssa("dense"))
    )
    assert bound.lower_bound < index < min(1.05 * bound.lower_bound, ssa)


@pytest.mark.parametrize(
    ("agent", "mode", "steps", "gap"),
    [
        ("afterstate", "joint", 6000, 0.02),
        ("ppo", "factored", 30_000, 0.05),
        ("dqn", "joint", 10_000, 0.05),
    ],
)
def test_agents_learn(tmp_path, agent, mode, steps, gap):
    keys = WIDER["everything"]["scenario"] | {"action_mode": mode}
    assert evaluate(keys, "randomized").gap > 0.1
    assert 0 <= train(keys, agent, tmp_path / "run", steps=steps).score.gap < gap
    if agent == "afterstate":
        rows = leaderboard(keys, tmp_path, policies=[tmp_path / "run"]).rows
        assert all(row.rank and row.exact for row in rows)
