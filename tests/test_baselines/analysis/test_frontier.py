"""The delay-power frontier, against reference values and a linear program."""

import numpy as np
import pytest
from scipy import optimize, sparse

from hetcast_baselines import Simulation, evaluate_exactly, frontier, simulate, solve
from hetcast_baselines.analysis import exact_frontier
from hetcast_baselines.analysis.bounded_frontier import BoundedFrontier
from hetcast_bench import evaluate
from hetcast_gym import InputError, load_scenario
from obvious_analysis import explicit, small_keys
from obvious_fading import REFERENCE

FREE_DROPS = REFERENCE["analysis"]["scenario"]
CASE = REFERENCE["analysis"] | {"scenario": FREE_DROPS | {"drop_cost": 0}}


@pytest.fixture(scope="module")
def whole():
    return frontier(CASE["scenario"])


def test_each_budgets_policy_attains_the_reference_delay(whole):
    for budget, delay in CASE["least_delay_by_budget"].items():
        assert whole.least_delay(float(budget)) == pytest.approx(delay, abs=1e-6)
        score = evaluate(CASE["scenario"], whole.policy(float(budget)), power_budget=float(budget))
        assert score.delay_cost == pytest.approx(delay, abs=1e-6)
        assert score.power_cost == pytest.approx(
            min(float(budget), whole.points[-1].power), abs=1e-6
        )
        assert (score.exact, score.within_budget, score.gap) == (
            True,
            True,
            pytest.approx(0, abs=1e-7),
        )
    played = simulate(CASE["scenario"], whole.policy(1.5), Simulation(32, 2000, 200))
    assert abs(played.power_cost - 1.5) < 2 * played.power_half_width


@pytest.mark.parametrize("seed", range(15))
def test_least_delays_are_those_of_a_linear_program_over_occupancies(seed):
    keys = small_keys(seed) | {"drop_cost": 0}
    scenario, transitions, delays, _ = explicit(keys | {"weight": 0})
    powers = explicit(keys | {"weight": 1})[2] - delays
    balance = np.hstack([np.eye(len(delays)) - each.T for each in transitions])
    matrix = sparse.csc_array(np.vstack([balance, np.ones(balance.shape[1])]))
    equalities = matrix, np.eye(len(delays) + 1)[-1]
    # `frontier` also lists the main corners, which takes longer than the rest of this test.
    found = frontier(scenario) if seed < 3 else exact_frontier.ExactFrontier(scenario)
    most_power = evaluate_exactly(scenario, solve(scenario.replace(weight=1e-3)).policy).power_cost
    for budget in np.array([0, 0.15, 0.6, 1.2]) * most_power:
        tolerances = dict.fromkeys(
            ["primal_feasibility_tolerance", "dual_feasibility_tolerance"], 1e-10
        )
        plan = optimize.linprog(
            delays.T.ravel(), [powers.T.ravel()], [budget], *equalities, options=tolerances
        )
        assert found.least_delay(budget) == pytest.approx(plan.fun, abs=2e-6)
        reached = evaluate_exactly(scenario, found.policy(budget))
        assert reached.average_cost == pytest.approx(plan.fun, abs=2e-6)
        assert reached.power_cost <= budget + 1e-7


def test_points_are_convex(whole):
    powers, delays = np.transpose(whole.curve())
    assert (powers[0], delays[0], whole.points[0].drop_rate) == pytest.approx((0, 24, 1))
    assert (np.diff(np.diff(delays) / np.diff(powers)) > -1e-6).all()
    for budget in (-1, float("nan"), "2"):
        with pytest.raises(InputError, match="at least 0"):
            whole.policy(budget)


def test_without_a_drop_cost_it_stops_before_the_points_that_drop_requests(hetcast, whole):
    found = frontier(FREE_DROPS)
    assert max(point.drop_rate for point in found.points) <= 0.01
    assert found.points == [point for point in whole.points if point.power >= found.points[0].power]
    assert found.least_delay(3.2) == whole.least_delay(3.2)
    for ask in (found.least_delay, found.policy):
        with pytest.raises(InputError, match=r"12.9% .* leave out queue_limit.* drop_cost"):
            ask(1.5)
    score = evaluate(FREE_DROPS, whole.policy(1.5), power_budget=1.5)
    assert (score.gap, score.within_budget) == (None, True)
    with pytest.raises(InputError, match="no frontier"):
        frontier(FREE_DROPS | {"queue_limit": 1})
    assert "stops above that power" in hetcast("frontier", "tiny", "--json")["note"]


@pytest.mark.parametrize("limit", [None, 400])
def test_its_policies_fit_the_scenarios_own_limits(limit):
    keys = {"contents": 3, "zipf": 1, "weight": 2, "macro": {"users": 2, "power": 3}}
    scenario = load_scenario(keys).replace(queue_limit=limit, drop_cost=5)
    for point in frontier(scenario, Simulation(4, 300, 100)).points[::3]:
        played = simulate(scenario, point.policy, Simulation(8, 1500, 500))
        delay = played.delay_cost + 5 * played.dropped
        assert delay == pytest.approx(point.delay, rel=0.1)


def test_the_lower_curve_is_below_the_frontier_and_near_it():
    scenario = load_scenario(CASE["scenario"]).replace(queue_limit=14)
    exact, bounded = frontier(scenario), BoundedFrontier(scenario, Simulation(8, 500, 100))
    bounded_by_relaxation = frontier(scenario.replace(queue_limit=400), Simulation(8, 800, 200))
    assert not bounded_by_relaxation.exact
    for budget in (2.2, 3, 10):
        least = exact.least_delay(budget)
        assert 0.97 * least < bounded.least_delay(budget) <= least + 1e-6
        assert 0.9 * least < bounded_by_relaxation.least_delay(budget) <= least + 1e-3
    played = simulate(
        bounded_by_relaxation.scenario, bounded_by_relaxation.policy(2.2), Simulation(8, 800, 200)
    )
    assert 1.9 < played.power_cost <= 2.2


def test_a_policy_over_the_budget_has_no_gap(whole):
    keys = CASE["scenario"]
    power = evaluate(keys, "index").power_cost
    over, within = (evaluate(keys, "index", power_budget=power * each) for each in (0.9999, 1.1))
    assert (over.gap, over.within_budget) == (None, False)
    assert "over the budget" in over.note
    assert within.gap == pytest.approx(within.delay_cost / whole.least_delay(1.1 * power) - 1)
    noisy = evaluate(keys, "index", Simulation(8, 300, 100), exact=False)
    budget = noisy.power_cost - noisy.power_half_width / 2
    assert evaluate(
        keys, "index", Simulation(8, 300, 100), exact=False, power_budget=budget
    ).within_budget
    with pytest.raises(InputError, match="at least 0"):
        evaluate(keys, "index", power_budget=-1)


def test_the_frontier_does_not_depend_on_the_unit_of_power():
    def scaled(unit):
        macro = {"users": 1, "power": 4 * unit}
        cells = [{"users": 1, "power": 2 * unit, "cache": [1]}]
        return load_scenario("tiny").replace(
            queue_limit=3, drop_cost=0, macro=macro, small_cells=cells
        )

    least_delay = frontier(scaled(1)).least_delay(0.8)
    for unit in (1e-9, 1e6):
        found = frontier(scaled(unit))
        assert found.least_delay(0.8 * unit) == pytest.approx(least_delay)
        spent = evaluate_exactly(found.scenario, found.policy(0.8 * unit)).power_cost
        assert spent / unit == pytest.approx(0.8)


@pytest.mark.parametrize("budget", [2.0, 3.6])
def test_periodic_corners_are_mixed(budget):
    macro = {"power": 4, "pmf": [[0, 1], [0, 1]], "queue_limit": [5, 3]}
    found = frontier(
        {"contents": 2, "arrivals": "pmf", "weight": 1, "drop_cost": 0, "macro": macro}
    )
    reached = evaluate_exactly(found.scenario, found.policy(budget))
    assert reached.power_cost == pytest.approx(budget)
    assert reached.delay_cost == pytest.approx(found.least_delay(budget), abs=1e-5)


def test_an_interrupted_search_leaves_no_wrong_answer_behind(monkeypatch):
    def interrupt(scenario):
        raise KeyboardInterrupt

    found = exact_frontier.ExactFrontier(load_scenario(CASE["scenario"]))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(exact_frontier, "solve", interrupt)
        found.least_delay(3.2)
    assert found.least_delay(3.2) == pytest.approx(CASE["least_delay_by_budget"]["3.2"], abs=1e-6)
