"""The penalised bound's pieces, against enumeration and exact expectations."""

import itertools

import numpy as np
import pytest

from hetcast_baselines import lower_bound
from hetcast_baselines.bounds import _penalty_kernels as kernels
from hetcast_baselines.bounds import sampled
from hetcast_gym import load_scenario, random_scenario

CAP, FETCH, POWER = 2, 1.5, 0.7
KEYS = {"contents": 1, "zipf": 1, "weight": 1, "queue_limit": 9, "macro": {"users": 1, "power": 1}}
QUEUES = load_scenario(
    KEYS | {"small_cells": [{"users": 1, "cache": [1], "power": 1}]}
).network.queues
PROBLEM = kernels.Problem(
    QUEUES,
    first=np.array([0, CAP + 1, 2 * CAP + 2]),
    send_costs=np.array([9.0, POWER]),
    swap_costs=np.array([[[0, 1e30], [1e30, 1e30]], [[0, FETCH], [0, 0]]]),
    possible=np.array([[True, False], [True, True]]),
    drop_costs=np.zeros(2 * CAP + 2),
)


def least_by_enumeration(q, values, window, charges):
    slots, first, best = window.on.shape[1], q * (CAP + 1), np.inf
    choices = list(itertools.product(["idle", "macro", "cell"][: 2 + q], range(1 + q)))
    for held, length in itertools.product(range(1 + q), range(CAP + 1)):
        for plan in itertools.product(choices, repeat=slots):
            h, x, total = held, length, 0.0
            for t, (send, following) in enumerate(plan):
                on, left = window.on[0, t], x * (send == "idle")
                cell = POWER + charges.air[1, t] if h else np.inf
                total += {"idle": 0, "macro": charges.shares[q, t], "cell": cell}[send]
                total += x + h * charges.capacity_prices[q, t] + FETCH * (following > h)
                total += values.after[on, following, first + left] - values.before[on, h, first + x]
                h, x = following, min(left + window.arrivals[q, t], CAP)
            best = min(best, total)
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_least_penalised_cost_against_every_plan(seed):
    rng = np.random.default_rng(seed)
    values = kernels.Values(*rng.uniform(0, 3, (2, 2, 2, 2 * CAP + 2)))
    window = kernels.Window(
        rng.poisson(1, (2, 4)).astype(np.int32), rng.integers(2, size=(1, 4), dtype=np.int8)
    )
    charges = kernels.Charges(*rng.uniform(0, 2, (3, 2, 4)))
    obvious = sum(least_by_enumeration(q, values, window, charges) for q in range(2))
    assert kernels.least_penalised_cost(PROBLEM, values, window, charges) == pytest.approx(obvious)


def test_the_penalty_is_an_exact_expectation_however_early_the_sweeps_stop():
    distribution, switching = np.array([0.5, 0.2, 0.2, 0.1]), np.array([0.1, 0.3])
    values = kernels.Values(*np.zeros((2, 2, 2, 2 * CAP + 2)))
    kernels.improve_values(
        PROBLEM,
        np.tile(distribution, (2, 1)),
        switching,
        kernels.Charges(*np.ones((3, 2, 1))),
        3,
        values,
    )
    before, after = (each[:, :, CAP + 1 :] for each in values)
    assert np.ptp(before) > 1
    for on, held, x in np.ndindex(after.shape):
        expected = sum(
            probability
            * (switching[on] if then != on else 1 - switching[on])
            * before[then, held, min(x + on * k, CAP)]
            for k, probability in enumerate(distribution)
            for then in (0, 1)
        )
        assert after[on, held, x] == pytest.approx(expected)


def test_the_penalty_tightens_the_bound_under_churn(monkeypatch):
    scenario = random_scenario(2, cells=2, contents=10, load=3, churn=(100, 300), fetch_cost=10)
    penalised = lower_bound(scenario, trials=40).lower_bound
    monkeypatch.setattr(sampled, "_penalised", lambda *_: None)
    assert penalised > 1.02 * sampled.sampled_bound.__wrapped__(scenario, 40).value
