from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import softmax

from hetcast_baselines import Simulation, evaluate_exactly, simulate, solve
from hetcast_bench import evaluate, per_batch, per_observation, per_station
from hetcast_gym import (
    HetCastEnv,
    InputError,
    action_masks,
    flat_observation,
    load_scenario,
    schedule_to_action,
)
from hetcast_gym.internal import actions_of, rows_of
from obvious_analysis import small_keys
from obvious_caching import CACHING

SHORT = Simulation(3, 100, 0)
QUICK = Simulation(runs=4, slots=200, burn_in=20)
CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])


@pytest.mark.parametrize("mode", ["joint", "factored"])
def test_the_optimal_policys_actions_score_the_optimum(mode):
    optimal, tiny = solve("tiny").policy, load_scenario("tiny")

    def act(queues, masks):
        assert masks.dtype == bool and np.array_equal(masks, action_masks(tiny, queues, mode))
        return schedule_to_action(tiny, optimal(queues), mode)

    score = evaluate("tiny", per_batch("tiny", act, action_mode=mode, stationary=True))
    assert score.exact and score.gap == 0


def test_a_torch_network_scores_as_it_does_one_observation_at_a_time():
    torch.manual_seed(0)
    network = torch.nn.Linear(40, 141).double()

    def act(seen, masks):
        return (
            network(torch.as_tensor(seen).double())
            .masked_fill(~torch.as_tensor(masks), -9)
            .argmax(-1)
        )

    def act_once(queues):
        return int(act(flat_observation("large", queues), action_masks("large", queues) > 0))

    together = evaluate("large", per_batch("large", act, flat=True), SHORT)
    assert (
        together.run_costs == evaluate("large", per_observation("large", act_once), SHORT).run_costs
    )


def test_actions_outside_the_space_are_refused():
    with pytest.raises(InputError, match="outside Discrete"):
        evaluate("tiny", per_batch("tiny", lambda seen, masks: masks.sum(axis=1) + 9), SHORT)


def test_a_functions_attributes_reach_its_row_and_a_pair_is_refused():
    def act(seen, masks):
        return masks[:, 1].astype(int)

    act.knows = "nothing"
    assert evaluate("tiny", per_batch("tiny", act), SHORT).knows == "nothing"
    with pytest.raises(InputError, match="return the first"):
        evaluate("tiny", per_batch("tiny", lambda *seen: (act(*seen), None)), SHORT)


def test_a_team_that_sees_everything_can_reach_the_optimum():
    optimal = solve("tiny").policy
    team = per_station(
        "tiny",
        lambda agent, queues, masks: optimal(queues)[:, int(agent != "macro")],
        observe="global",
        stationary=True,
    )
    score = evaluate("tiny", team)
    assert score.exact and score.gap == 0 and "global" in score.knows


def test_a_local_team_sees_only_its_own_queues_and_pays_for_it():
    def longest(agent, queues, masks):
        assert queues.shape[1:] == (2,) and masks.shape[1:] == (3,)
        return (queues.argmax(axis=1) + 1) * (queues.max(axis=1) >= 2)

    def centrally(queues):
        sends = (queues.argmax(axis=2) + 1) * (queues.max(axis=2) >= 2)
        sends[sends[:, 0] > 0, 1] = 0
        return sends

    score = evaluate("tiny", per_station("tiny", longest, stationary=True))
    assert score.gap > 0.01
    assert score.average_cost == evaluate("tiny", centrally, exact=True).average_cost


def test_joint_actions_for_a_factored_scenario_are_refused_by_their_shape():
    idle = per_batch("metro", lambda seen, masks: np.zeros(len(seen), dtype=int))
    with pytest.raises(InputError, match=r"shape \(4, 10\), so one of shape \(4,\) is outside"):
        idle(np.zeros((4, 9, 50)))


def test_a_function_that_was_not_wrapped_is_told_of_per_batch(hetcast):
    with pytest.raises(InputError, match="per_batch"):
        evaluate("tiny", lambda seen, masks: masks.argmax(axis=1))
    Path("mine.py").write_text("def bare(seen, masks):\n    return masks.argmax(axis=1)\n")
    assert "per_batch" in hetcast("evaluate", "tiny", "--policy", "mine.py:bare", code=2)


def test_a_function_of_one_observation_meets_the_same_arrivals_run_by_run():
    policy, totals = solve("tiny").policy, []

    def act(queues):
        totals.append(queues.sum())
        return int(policy.table[int(queues[0, 0]), int(queues[0, 1]), int(queues[1, 0])])

    assert (
        simulate("tiny", per_observation("tiny", act), QUICK).run_costs
        == simulate("tiny", policy, QUICK).run_costs
    )
    assert np.flatnonzero(np.array(totals) == 0).tolist() == [0, 220, 440, 660]


@pytest.mark.parametrize("mode", ["joint", "factored"])
@pytest.mark.parametrize("seed", [3, 6, 2, 8])
def test_a_networks_probabilities_are_scored_exactly_as_they_are_sampled(seed, mode):
    scenario = load_scenario(small_keys(seed))
    actions = actions_of(scenario.network, mode)
    sizes = getattr(actions.space, "nvec", [actions.mask_size])
    inputs = len(flat_observation(scenario, HetCastEnv(scenario).reset(seed=0)[0]))
    weights = np.random.default_rng(seed).normal(0, 2, (inputs, actions.mask_size))

    def network(observations, masks):
        entries = np.split(observations @ weights, np.cumsum(sizes)[:-1], axis=1)
        return np.hstack([softmax(logits, axis=1) for logits in entries]).astype(np.float32)

    policy = per_batch(scenario, network, flat=True, action_mode=mode, probabilities=True)
    exact, played = evaluate(scenario, policy), simulate(scenario, policy, Simulation(64, 500, 100))
    assert exact.exact
    assert abs(exact.average_cost - played.average_cost) <= 2 * played.half_width + 1e-9


@pytest.fixture(scope="module")
def best():
    return solve(SCENARIO).policy


@pytest.mark.parametrize("mode", ["joint", "factored"])
def test_adapters_carry_the_swaps(best, mode):
    encode = actions_of(SCENARIO.network, mode).encode
    for policy in [
        per_batch(SCENARIO, lambda seen, _: encode(best(seen)), action_mode=mode),
        per_observation(SCENARIO, lambda seen: encode(best(rows_of(seen, None)))[0]),
        per_observation(SCENARIO, lambda seen: best(rows_of(seen, None))[0]),
    ]:
        assert evaluate_exactly(SCENARIO, policy).average_cost == pytest.approx(CASE["optimal"])


def test_a_team_that_idles_is_scored():
    def idle(agent, seen, masks):
        return np.zeros((len(masks), 3) if masks.shape[1] > 3 else len(masks), int)

    assert evaluate(
        SCENARIO, per_station(SCENARIO, idle, stationary=True)
    ).average_cost == pytest.approx(8)
