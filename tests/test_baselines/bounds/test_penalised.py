"""The penalised bound's pieces, against enumeration and exact expectations."""

import itertools

import numpy as np
import pytest

from hetcast_baselines import lower_bound
from hetcast_baselines.bounds import _penalty_kernels as kernels
from hetcast_baselines.bounds import sampled
from hetcast_baselines.bounds.shadows import Shadows
from hetcast_gym import load_scenario, random_scenario

CAP, FETCH, POWER = 2, 1.5, 0.7
PMF = [0.5, 0.2, 0.2, 0.1]
CELL = {"pmf": [PMF, PMF], "cache": [1], "power": POWER}
KEYS = {"contents": 2, "arrivals": "pmf", "weight": 1, "queue_limit": 9, "fetch_cost": FETCH}
SCENARIO = load_scenario(KEYS | {"macro": {"pmf": [PMF, PMF], "power": 9}, "small_cells": [CELL]})
SWITCHING = np.array([0.1, 0.3])


def random_charges(rng, slots):
    air, capacity_prices = rng.uniform(0, 2, (2, 2, slots))
    cell_costs = np.array([np.inf, np.inf, POWER, POWER])
    return kernels.Charges(rng.uniform(0, 2, (4, slots)), cell_costs, air, capacity_prices)


def least_by_enumeration(q, before, after, window, charges):
    (n, m), slots, first, best = divmod(q, 2), window.on.shape[1], q * (CAP + 1), np.inf
    choices = list(itertools.product(["idle", "macro", "cell"][: 2 + n], range(1 + n)))
    for held, length in itertools.product(range(1 + n), range(CAP + 1)):
        for path in itertools.product(choices, repeat=slots):
            h, x, total = held, length, 0.0
            for t, (send, following) in enumerate(path):
                on, left = window.on[m, t], x * (send == "idle")
                cell = POWER + charges.air[1, t] if h else np.inf
                total += {"idle": 0, "macro": charges.shares[q, t], "cell": cell}[send]
                total += x + h * charges.capacity_prices[n, t] + FETCH * (following > h)
                total += after[first + left, on, following] - before[first + x, on, h]
                h, x = following, min(left + window.arrivals[q, t], CAP)
            best = min(best, total)
    return best


@pytest.mark.parametrize("seed", range(3))
def test_the_least_penalised_cost_against_every_path(seed):
    rng, shadows = np.random.default_rng(seed), Shadows(SCENARIO, np.full(4, CAP), SWITCHING)
    values, charges = rng.uniform(0, 3, (2, 4 * (CAP + 1), 2, 2)), random_charges(rng, 4)
    on = rng.integers(2, size=(2, 4), dtype=np.int8)
    window = kernels.Window(rng.poisson(1, (4, 4)), on)
    obvious = sum(least_by_enumeration(q, *values, window, charges) for q in range(4))
    model = SCENARIO.network.queues, shadows.first, shadows.swap_costs
    assert kernels.least_penalised_cost(*model, *values, window, charges) == pytest.approx(obvious)


def test_the_penalty_is_an_exact_expectation_however_early_the_sweeps_stop():
    shadows = Shadows(SCENARIO, np.full(4, CAP), SWITCHING)
    shadows.improve_values(random_charges(np.random.default_rng(0), 1), 3)
    before, after = np.reshape([shadows.values, shadows.afterstate_values()], (2, 4, CAP + 1, 2, 2))
    assert np.ptp(before) > 1
    for q, x, on, held in np.ndindex(after.shape):
        expected = sum(
            probability
            * (SWITCHING[on] if then != on else 1 - SWITCHING[on])
            * before[q, min(x + on * k, CAP), then, held]
            for k, probability in enumerate(PMF)
            for then in (0, 1)
        )
        assert after[q, x, on, held] == pytest.approx(expected)


def test_the_penalty_tightens_the_bound_under_churn(monkeypatch):
    scenario = random_scenario(2, cells=2, contents=10, load=3, churn=(100, 300), fetch_cost=10)
    monkeypatch.setattr(sampled, "_PENALISED_SLOTS", 500)
    monkeypatch.setattr(sampled, "_SLOTS", 1000)
    penalised = lower_bound(scenario, trials=40).lower_bound
    monkeypatch.setattr(sampled, "_penalised", lambda *_: None)
    assert penalised > 1.02 * sampled.sampled_bound.__wrapped__(scenario, 40)[0]
