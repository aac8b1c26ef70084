import numpy as np
import pytest
from scipy import stats

from hetcast_baselines import Simulation, evaluate_exactly, simulate, solve
from hetcast_baselines.policies.estimation.counting import ArrivalCounts
from hetcast_baselines.policies.estimation.levels import fitted_demand
from hetcast_bench import load_policy
from hetcast_gym import load_scenario
from hetcast_gym.traffic.moving_demand import SIGHTING, MovingDemand, poisson_tail, update_beliefs
from obvious import slow_keys


def in_full(counts):
    sightings = np.zeros(np.shape(counts), SIGHTING)
    sightings["count"], sightings["share"] = counts, 1
    return sightings


@pytest.mark.parametrize(("rate", "least"), [(0.1, 1), (3, 0), (3, 2), (3, 40), (90, 5), (90, 100)])
def test_a_censored_count_against_scipy(rate, least):
    expected = rate * stats.poisson.sf(least - 2, rate) / stats.poisson.sf(least - 1, rate)
    chance = stats.poisson.logsf(least - 1, rate)
    assert poisson_tail(float(rate), float(least)) == pytest.approx((chance, expected), 1e-6, 1e-8)


def test_the_filter_against_the_forward_algorithm_with_matrices():
    rng, levels, probabilities = np.random.default_rng(0), np.array([0, 1, 3.0]), [0.5, 0.3, 0.2]
    demand = MovingDemand(np.array([0.7]), levels, np.array([probabilities]), 0.1)
    transition, ours, theirs = (
        0.9 * np.eye(3) + 0.1 * np.array(probabilities),
        np.array([[probabilities]]),
        probabilities,
    )
    for count in rng.poisson(0.7, 50):
        joint = theirs * stats.poisson.pmf(count, 0.7 * levels)
        evidence = update_beliefs(demand, in_full([[count]]), ours)
        theirs = joint / joint.sum() @ transition
        assert evidence == pytest.approx(np.log(joint.sum() / stats.poisson.pmf(count, 0.7)))
        assert ours[0, 0] == pytest.approx(theirs)


def test_a_full_queue_does_not_hide_what_the_contents_other_queues_show():
    levels, probabilities = np.array([0.01, 10, 1000]), np.full((1, 3), 1 / 3)
    demand = MovingDemand(np.ones(1), levels, probabilities, 0.0)
    for count, share in [(0, 0), (4, 0.5)]:
        beliefs = probabilities[np.newaxis].copy()
        update_beliefs(demand, np.array([[(count, share, 3, 0.5)]], SIGHTING), beliefs)
        likelihood = stats.poisson.pmf(count, share * levels) * stats.poisson.sf(2, levels / 2)
        assert beliefs[0, 0] == pytest.approx(likelihood / likelihood.sum())


def test_a_slot_shows_each_queue_by_the_room_that_it_had():
    """Content 1 is full at the macro station, and content 2 has room for one more request."""
    counts = ArrivalCounts(load_scenario("tiny").network)
    counts.served(np.array([[10, 9, 0]], np.int32), np.zeros((1, 2), np.int64))
    sightings = counts.see(np.array([[10, 10, 2]], np.int32), np.array([3.0, 5.0, 1.0]))
    assert sightings.tolist() == [[(2, 0.25, 0, 0), (0, 0, 1, 1)]]


def test_it_learns_the_distribution_of_bursts_that_overflow_a_queue():
    macro = {"pmf": [[0.9, 0, 0, 0, 0, 0, 0.1], [0.6, 0.3, 0.1]], "power": 4}
    keys = {"contents": 2, "arrivals": "pmf", "weight": 3, "queue_limit": 8, "macro": macro}
    policy = load_policy(keys, "plug-in")
    simulate(keys, policy, Simulation(16, 1100, 0))
    assert policy._counts.distributions()[:, :7] == pytest.approx(
        load_scenario(keys).pmf[0], abs=0.02
    )
    cost = evaluate_exactly(keys, policy.current).average_cost
    assert cost == pytest.approx(solve(keys).average_cost, rel=0.005)


def test_moving_demand_is_told_from_steady():
    rng, rates = np.random.default_rng(0), np.array([2, 0.5, 0.05])
    assert fitted_demand(rates, in_full(rng.poisson(rates, (3000, 2, 3)))) is None
    levels = rng.choice([0.25, 2], (15, 2, 3), p=[4 / 7, 3 / 7]).repeat(200, axis=0)
    demand = fitted_demand(rates, in_full(rng.poisson(rates * levels)))
    assert set(demand.levels[np.argsort(demand.probabilities[0])[-2:]]) == {0.25, 2}


def test_it_never_reads_the_rates():
    plan, other = Simulation(2, 100, 0), load_scenario("small").replace(zipf=3, arrivals="poisson")
    first, second = (simulate("small", load_policy(s, "plug-in"), plan) for s in ("small", other))
    assert first == second


@pytest.mark.parametrize(
    "keys",
    [
        slow_keys([3, 1.5, 0.2], 3, 1, 2.5),
        slow_keys([6, 0.3], 4, 1, 8),
        slow_keys([0.4, 0.1], 2, 1, 4),
    ],
)
def test_it_finds_the_optimum_where_queues_are_often_full(keys):
    policy, costs = load_policy(keys, "plug-in"), []
    for seed in range(3):
        assert simulate(keys, policy, Simulation(4, 1100, 0, seed)).drop_rate > 0.02
        costs.append(evaluate_exactly(keys, policy.current).average_cost)
    # About one run in six ends while a queue is being cleared only to explore it.
    cost = np.median(costs)
    assert cost == pytest.approx(solve(keys).average_cost, rel=0.01)


def test_it_follows_shifting_traffic():
    plan = Simulation(8, 1500, 600)
    ours, told = (
        simulate("shifting", load_policy("shifting", n), plan) for n in ("plug-in", "adaptive")
    )
    assert ours.average_cost < 1.01 * told.average_cost
