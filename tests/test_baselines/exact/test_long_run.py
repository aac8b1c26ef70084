"""Chains that take astronomically long to reach their long run, against squared matrices."""

import re

import numpy as np
import pytest
from scipy import stats

from hetcast_baselines import ConvergenceError, TablePolicy, evaluate_exactly, solve
from hetcast_baselines.evaluation import exactly
from hetcast_bench import evaluate
from hetcast_gym import load_scenario
from obvious import slow_keys


def poisson_step(rate, limit):
    """`[length, next length]`, with tails that keep their relative accuracy."""
    lengths = np.arange(limit + 1)
    step = stats.poisson.pmf(lengths - lengths[:, None], rate)
    step[:, limit] = stats.poisson.sf(limit - lengths - 1, rate)
    return step


def cost_by_squaring(keys, table):
    """The cost after 2^900 slots. Squaring adds only positive numbers, so rare moves survive."""
    limit, rates = keys["queue_limit"], keys["macro"]["rates"]
    arrivals = np.kron(*(poisson_step(rate, limit) for rate in rates))
    lengths, actions = np.indices(table.shape).reshape(2, -1), table.ravel()
    after = np.ravel_multi_index(lengths * (actions != [[1], [2]]), table.shape)
    chain = (arrivals[after] + np.eye(table.size)) / 2
    for _ in range(900):
        chain = chain @ chain
        chain[chain < 1e-150] = 0
        chain /= chain.sum(axis=1, keepdims=True)
    sending = keys["weight"] * keys["macro"]["power"] * (actions > 0)
    return chain[0] @ (lengths.sum(axis=0) + sending)


def longest_first(limit):
    first, second = np.indices((limit + 1, limit + 1))
    return np.where(np.maximum(first, second) < 2, 0, 1 + (second > first))


def expected_slots(note):
    return float(re.search(r"after (\S+) slots", note)[1])


@pytest.mark.parametrize("limit", [6, 10, 20])
def test_a_trap_gives_the_long_run_cost_and_the_time_to_reach_it(limit):
    """One queue is served from two requests on, unless a burst fills it first."""
    keys = slow_keys([0.5], limit, 1, 4)
    table = np.array([0, 0, *[1] * (limit - 2), 0])
    step = poisson_step(0.5, limit)
    # The expected slots from lengths 0 and 1, written so that nothing near 1 is subtracted.
    leave_0, leave_1 = step[0, 1:].sum(), step[1, 2:].sum()
    cycle = (1 + step[0, 1] / leave_1) / leave_0
    trapped = (step[0, limit] + step[0, 1] * step[1, limit] / leave_1) / leave_0
    result = evaluate_exactly(keys, TablePolicy(keys, table))
    assert (result.average_cost, result.drop_rate) == pytest.approx((limit, 1))
    assert expected_slots(result.note) == pytest.approx(cycle / trapped, rel=0.05)


@pytest.mark.parametrize("rate", [0.42, 0.46, 0.5, 0.54, 0.58])
def test_a_trap_that_takes_about_as_long_as_the_linear_solver_covers(rate):
    keys, table = slow_keys([rate], 10, 1, 4), np.array([0, 0, *[1] * 8, 0])
    cost = evaluate_exactly(keys, TablePolicy(keys, table)).average_cost
    assert cost == pytest.approx(10, rel=2e-7)


def test_a_score_is_the_true_long_run_with_the_simulated_cost_in_its_note():
    keys = slow_keys([0.6, 0.4], 8, 2, 4)
    optimal = solve(keys)
    table = optimal.policy.table.copy()
    table[-1, -1] = 0
    score = evaluate(keys, TablePolicy(keys, table))
    assert (score.exact, score.average_cost) == (True, pytest.approx(16))
    assert expected_slots(score.note) > 1e6
    simulated = float(re.search(r"simulated cost over .* is ([\d.]+)", score.note)[1])
    assert simulated == pytest.approx(optimal.average_cost, rel=0.01)


@pytest.mark.parametrize("seed", [0, 3])
def test_rarely_entered_and_rarely_left_regions(seed):
    """A full queue is neglected, for ever or until the other queue has a rare burst."""
    rng, limit = np.random.default_rng(seed), 9
    keys = slow_keys(rng.choice([0.03, 0.1, 0.3], 2).tolist(), limit, 1, 2)
    table = longest_first(limit)
    table[limit, : rng.integers(6, limit + 2)] = 2
    table[: rng.integers(6, limit + 2), limit] = 1
    table[limit, limit] = rng.integers(3)
    result = evaluate_exactly(keys, TablePolicy(keys, table))
    assert result.average_cost == pytest.approx(cost_by_squaring(keys, table), rel=1e-5)


def test_a_region_that_holds_the_chain_for_ages_on_its_way_to_a_trap():
    keys, table = slow_keys([0.135, 1.3e-6], 5, 1, 2), longest_first(5)
    table[5, :4], table[:5, 5], table[5, 4:] = 2, 1, (1, 0)
    assert evaluate_exactly(keys, TablePolicy(keys, table)).average_cost == pytest.approx(10)


def test_a_trap_with_changing_caches():
    keys = slow_keys([0.0, 0.0], 9, 1, 9) | {"fetch_cost": 0.4}
    scenario = load_scenario(
        keys | {"small_cells": [{"rates": [0.3, 0], "cache": [1], "power": 1}]}
    )
    table = solve(scenario.replace(queue_limit=9)).policy.table.copy()
    table[:, :, :, 9] = 0
    result = evaluate_exactly(scenario, TablePolicy(scenario, table))
    assert result.average_cost == pytest.approx(9)
    assert expected_slots(result.note) > 1e6


def test_a_fallback_to_simulation_is_never_silent(monkeypatch):
    def fail(*_):
        raise ConvergenceError

    monkeypatch.setattr(exactly, "long_run", fail)
    score = evaluate("tiny", "greedy")
    assert not score.exact
    assert "could not be found, so it is simulated" in score.note
