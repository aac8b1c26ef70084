from functools import cache

import numpy as np
import pytest
from scipy import stats

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    greedy,
    index,
    lower_bound,
    simulate,
    ssa,
)
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.policies.plans import costs_until
from hetcast_bench import evaluate
from hetcast_gym import InputError, load_scenario, random_scenario
from obvious import REFERENCE, keys_of

SHORT = Simulation(runs=8, slots=2000, burn_in=1000)
BRIEF = Simulation(runs=4, slots=500, burn_in=300)


@pytest.mark.parametrize(("name", "gap"), [("small", 0.0003), ("two-cells", 0.00041)])
def test_near_the_optimum(name, gap):
    optimum = REFERENCE[name]["optimal"]
    assert 0.99 * optimum < lower_bound(name).lower_bound < optimum
    assert evaluate_exactly(name, index(name)).average_cost < (1 + gap) * optimum


@pytest.mark.parametrize(
    ("name", "policy", "reference", "least", "gap"),
    [
        ("large", "index", "bound by content", 359.25, 0.0065),
        ("city", "index", "bound by group", 14_866, 0.007),
        ("shifting", "adaptive", "bound by content, told the ranking", 358, 0.015),
    ],
)
def test_near_the_bound(name, policy, reference, least, gap):
    score = evaluate(name, policy, SHORT if name == "city" else None)
    assert score.reference == reference
    assert least < score.reference_cost < score.average_cost < (1 + gap) * score.reference_cost


def test_metro_needs_both_tiers():
    bound = lower_bound("metro", budget=250_000)
    played = simulate("metro", bound.policy, SHORT)
    assert min(played.macro_share, played.cell_share) > 0.3
    assert played.average_cost < 1.03 * bound.lower_bound


@pytest.mark.parametrize(
    ("keywords", "gap"),
    [
        ({"cells": 16, "contents": 30, "load": 5, "taste": 0}, 0.065),
        ({"cells": 6, "contents": 60, "load": 1, "cache_share": 0.5, "weight": 1}, 0.16),
        ({"cells": 2, "contents": 90, "load": 1.2, "cache_share": 0.5, "weight": 1}, 0.35),
        ({"cells": 12, "contents": 200, "load": 40, "queue_limit": 30}, 0.06),
    ],
    ids=["split", "light", "spare air time", "overloaded"],
)
def test_it_beats_ssa_and_greedy_on_generated_networks(keywords, gap):
    scenario = random_scenario(111, **keywords)
    bound = lower_bound(scenario, budget=30_000)
    ours = simulate(scenario, bound.policy, SHORT).average_cost
    # With spare air time `ssa` comes close. Elsewhere both are over 10% behind, even in brief runs.
    runs = SHORT if keywords["cells"] == 2 else BRIEF
    others = [simulate(scenario, make(scenario), runs).average_cost for make in (ssa, greedy)]
    assert bound.lower_bound < ours < min(*others, (1 + gap) * bound.lower_bound)


def test_planned_times_alone_make_a_good_policy():
    policy = lower_bound("large", "queue").policy
    assert simulate("large", policy, SHORT).average_cost < 1.015 * 359.27


@pytest.mark.parametrize("price", [2.5, 7.0, np.inf])
def test_the_cost_until_a_macro_send_against_its_definition(price):
    limit, times, drop_cost = 6, np.array([1, 2, 5, 30, 150]), 4
    distribution = stats.binom.pmf(np.arange(4), 3, 0.3)
    keys = {"contents": 1, "arrivals": "pmf", "weight": 1, "queue_limit": limit}
    keys |= {"drop_cost": drop_cost, "macro": {"pmf": [distribution], "power": 1}}

    @cache
    def cost(length, slots):
        if slots == 0:
            return 0
        total = 0
        for arrived, probability in enumerate(distribution):
            y = min(length + arrived, limit)
            later = min(cost(y, slots - 1), price + cost(0, slots - 1))
            total += probability * (y + drop_cost * (length + arrived - y) + later)
        return total

    expected = [[cost(length, int(slots)) for slots in times] for length in range(limit + 1)]
    found = costs_until(ByQueue(load_scenario(keys)), 0, times, limit, price)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.fixture(scope="module")
def index_on_small():
    return index("small")


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("entry", "length"), [((0, 0), -1), ((0, 0), 11), ((0, 1), 0.5), ((1, 0), np.nan), ((1, 2), 1)]
)
def test_impossible_queues_are_refused(index_on_small, kind, entry, length):
    queues = np.zeros((2, *load_scenario("small").network.shape), kind)
    queues[1][entry] = length
    with pytest.raises(InputError, match="queues must"):
        index_on_small(queues)


def test_plans_know_that_a_full_queue_costs_no_more():
    """A send costs 600, and leaving both queues full only 10 a slot."""
    cell = {"users": 3, "cache": [1], "power": 600}
    keys = keys_of("periodic", weight=1, queue_limit=5, small_cells=[cell])
    keys["macro"] = {"users": 3, "power": 600}
    cost = evaluate_exactly(keys, lower_bound(keys, "queue").policy).average_cost
    assert cost == pytest.approx(10)
