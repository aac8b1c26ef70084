"""`analyse`, against reference values and explicit matrices."""

import numpy as np
import pytest

from hetcast_baselines import TablePolicy, analyse, evaluate_exactly, hardness, randomized, solve
from hetcast_baselines.exact.states import observations_of, state_numbers, state_shape
from hetcast_bench import load_policy
from hetcast_gym import InputError, load_scenario
from obvious import wider_keys
from obvious_analysis import Declared, explicit, long_run, small_keys
from obvious_fading import REFERENCE

CASE = REFERENCE["analysis"]
EMPTY, FULL = np.zeros((1, 2, 2)), np.array([[[8, 8], [8, 0]]])


def test_the_reference_values():
    truth = analyse(CASE["scenario"])
    assert truth.average_cost == pytest.approx(CASE["optimal"], abs=1e-6)
    assert truth.values(EMPTY) == pytest.approx([0], abs=1e-9)
    assert truth.action_values(EMPTY)[0] == pytest.approx(CASE["q_at_empty"], abs=1e-6)
    assert truth.action_values(FULL)[0] == pytest.approx(CASE["q_at_full"], abs=1e-6)
    assert hardness(CASE["scenario"]).bias_span == pytest.approx(CASE["bias_span"], abs=1e-6)
    for discount, expected in CASE["by_discount"].items():
        truth = analyse(CASE["scenario"], discount=float(discount))
        assert truth.values(EMPTY)[0] == pytest.approx(expected["value_at_empty"], abs=1e-6)
        assert truth.average_cost == pytest.approx(expected["average_cost"], abs=1e-6)


@pytest.mark.parametrize(
    ("rung", "losses"),
    [(2, [10.1, 0, 0]), (3, [199.6, 0, 0]), (4, [464.7, 20.0, 0]), (5, [466.1, 244.7, 4.3])],
)
def test_what_discounting_loses_on_the_horizon_ladder(rung, losses):
    optimum = solve(f"horizon-{rung}").average_cost
    costs = [analyse(f"horizon-{rung}", discount=d).average_cost for d in (0.9, 0.99, 0.999)]
    assert 100 * (np.array(costs) / optimum - 1) == pytest.approx(losses, abs=0.06)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("discount", [None, 0.7, 0.9995])
def test_values_and_distributions_are_those_of_a_linear_solve(seed, discount):
    scenario, transitions, costs, start = explicit(small_keys(seed))
    states, actions = costs.shape
    seen, rng = observations_of(scenario.network, np.arange(states)), np.random.default_rng(seed)
    optimal = analyse(scenario, discount=discount)
    np.testing.assert_allclose(
        optimal.action_values(seen).min(axis=1), optimal.values(seen), atol=1e-6
    )
    random = rng.dirichlet(np.ones(actions), states)
    cases = [(optimal, np.eye(actions)[optimal.policy.table.ravel()])]
    cases += [(analyse(scenario, optimal.policy, discount=discount), cases[0][1])] * bool(discount)
    cases += [(analyse(scenario, Declared(scenario, random), discount=discount), random)]
    for truth, probabilities in cases:
        chain = np.einsum("sa,ast->st", probabilities, transitions)
        cost, shares = (probabilities * costs).sum(axis=1), long_run(chain, start)
        assert truth.distribution.shape == state_shape(scenario.network)
        np.testing.assert_allclose(truth.distribution.ravel(), shares, atol=1e-8)
        assert truth.average_cost == pytest.approx(shares @ cost, abs=1e-7)
        assert evaluate_exactly(scenario, truth.policy).average_cost == pytest.approx(
            shares @ cost, abs=1e-7
        )
        if discount:
            values = np.linalg.solve(np.eye(states) - discount * chain, cost)
            q = costs + discount * (transitions @ values).T
        else:
            values = truth.values(seen)
            np.testing.assert_allclose(cost - shares @ cost + chain @ values, values, atol=1e-6)
            assert values[
                start.argmax() if "cached" in scenario.network.observed else 0
            ] == pytest.approx(0, abs=1e-8)
            q = costs - shares @ cost + (transitions @ values).T
        np.testing.assert_allclose(truth.values(seen), values, atol=1e-6)
        np.testing.assert_allclose(truth.action_values(seen), q, atol=1e-6)


def test_samples_come_from_the_long_run():
    truth = analyse(REFERENCE["macro-fades"]["scenario"])
    drawn = truth.sample(40_000, seed=1)
    np.testing.assert_equal(drawn, truth.sample(40_000, seed=1))
    counts = np.bincount(
        state_numbers(truth.scenario.network, drawn), minlength=truth.distribution.size
    )
    np.testing.assert_allclose(counts / 40_000, truth.distribution.ravel(), atol=0.005)


def test_a_periodic_policy_has_values_and_never_mixes():
    keys = {
        "contents": 1,
        "zipf": 1,
        "weight": 4.2,
        "queue_limit": 9,
        "macro": {"users": 1, "power": 1},
    }
    truth = analyse(keys, TablePolicy(keys, (np.arange(10) >= 3).astype(int)))
    assert truth.average_cost == pytest.approx(2 + 4.2 / 3)
    assert truth.distribution[:5] == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3, 0])
    assert truth.values(np.arange(4).reshape(4, 1, 1)) == pytest.approx([0, 3.4, 5.8, 7.2])
    assert hardness(keys).mixing_time == np.inf


def test_a_multichain_policy_needs_a_discount():
    keys = {
        "contents": 1,
        "zipf": 1,
        "weight": 1,
        "queue_limit": 9,
        "macro": {"users": 1, "power": 1},
    }
    trapped_when_long = TablePolicy(keys, (np.arange(10) == 2).astype(int))
    with pytest.raises(InputError, match="multichain"):
        analyse(keys, trapped_when_long)
    truth = analyse(keys, trapped_when_long, discount=0.99)
    assert truth.average_cost == pytest.approx(2)
    assert truth.values(np.full((1, 1, 1), 9)) == pytest.approx([900])


@pytest.mark.parametrize("seed", range(7))
def test_the_base_policy_declares_the_probabilities_of_its_closed_form(seed):
    scenario = load_scenario(wider_keys(seed))
    base = randomized(scenario, 0.4, np.linspace(0.1, 0.5, scenario.network.shape[0]))
    truth = analyse(scenario, base, discount=0.5)
    assert truth.average_cost == pytest.approx(
        evaluate_exactly(scenario, base).average_cost, abs=1e-7
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analyse("large"), "states"),
        (lambda: analyse("shifting"), "not stationary"),
        (lambda: analyse("tiny", discount=1), "below 1"),
        (lambda: analyse("tiny", discount="0.9"), "below 1"),
        (lambda: analyse("tiny", "index"), "not the name"),
        (lambda: analyse("tiny", load_policy("tiny", "plug-in")), "no memory"),
        (lambda: analyse("tiny").sample(10**12), "past the limit"),
        (lambda: analyse("tiny").values(np.zeros((2, 2))), "add a first axis"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
