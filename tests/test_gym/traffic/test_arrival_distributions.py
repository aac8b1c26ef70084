"""The arrival processes, compared with the distributions that they should follow."""

import numpy as np
import pytest
from scipy import stats

from hetcast_baselines import Simulation, index, simulate
from hetcast_bench import load_policy
from hetcast_gym import load_scenario, random_scenario
from hetcast_gym.internal import generators, make_traffic
from hetcast_gym.traffic.samplers import bucket_table
from obvious import LAWS, keys_of
from obvious_caching import CACHING
from obvious_fading import REFERENCE

BURSTY = REFERENCE["bursty"]["scenario"]
CHURN = CACHING["churn"]["scenario"]


def draws(keys, slots, streams):
    traffic = make_traffic(load_scenario(keys))
    traffic.start(generators(0, streams))
    return np.array([traffic.draw() for _ in range(slots)])


@pytest.mark.parametrize("streams", [1, 300])
@pytest.mark.parametrize("users", [3, 2000])
@pytest.mark.parametrize("distribution", LAWS)
def test_arrivals_follow_their_distribution(distribution, users, streams):
    p = np.array([0.1, 0.6, 0.0, 0.3])
    station = {"users": users, "power": 1}
    keys = keys_of(
        "tiny",
        contents=4,
        popularity=p,
        arrivals=distribution,
        macro=station,
        small_cells=[station | {"cache": [1]}],
    )
    sample = draws(keys, 30_000 // streams, streams)
    counts = sample.reshape(-1, 8)
    within = {
        "multinomial": np.diag(p) - np.outer(p, p),
        "binomial": np.diag(p * (1 - p)),
        "poisson": np.diag(p),
    }
    np.testing.assert_allclose(
        np.cov(counts.T) / users, np.kron(np.eye(2), within[distribution]), atol=0.02
    )
    assert not counts[:, 2].any()
    marginal = stats.poisson(users * 0.6) if distribution == "poisson" else stats.binom(users, 0.6)
    points = np.arange(counts[:, 1].max())
    assert (
        np.abs(stats.ecdf(counts[:, 1]).cdf.evaluate(points) - marginal.cdf(points)).max() < 0.012
    )
    series = sample[..., 0, 1]
    assert abs(np.corrcoef(series[1:].ravel(), series[:-1].ravel())[0, 1]) < 0.025
    if streams > 1:
        assert abs(np.corrcoef(series[:, 1:].ravel(), series[:, :-1].ravel())[0, 1]) < 0.025


@pytest.mark.parametrize("size", [1, 2, 100, 70_000])
def test_a_bucket_table_holds_its_distribution_exactly(size):
    weights = np.random.default_rng(size).exponential(size=size) ** 8
    weights[1::3] = 0
    buckets, remainders = bucket_table(weights)
    *whole, left_over = np.bincount(buckets, minlength=size + 1) / len(buckets)
    held = whole + left_over * np.diff(remainders, prepend=0)
    np.testing.assert_allclose(held, weights / weights.sum(), rtol=1e-9, atol=1e-15)
    assert not held[1::3].any()


@pytest.mark.parametrize(
    ("scenario", "slots"),
    [
        ("horizon-5", 4000),
        ("metro", 100),
        ("size-8", 20),
        (random_scenario(0, cells=300, contents=250, load=20), 1),
        (random_scenario(0, cells=40, contents=250, load=3000), 1),
    ],
)
def test_poisson_counts_have_their_rates_and_are_independent(scenario, slots):
    rates = load_scenario(scenario).rates.ravel()
    counts = draws(scenario, slots, 200).reshape(-1, len(rates))
    expected = len(counts) * rates
    squares = ((counts.sum(axis=0) - expected) ** 2 / expected).sum()
    assert abs(squares - len(rates)) < 4 * np.sqrt((2 + 1 / expected).sum())
    # The total varies as a Poisson count only if the entries do not offset or follow each other.
    error = np.sqrt((2 + 1 / rates.sum()) / len(counts))
    assert counts.sum(axis=1).var() / rates.sum() == pytest.approx(1, abs=4 * error)


@pytest.mark.parametrize("distribution", LAWS)
def test_a_network_without_users_gets_no_requests(distribution):
    keys = keys_of("tiny", arrivals=distribution, macro={"users": 0, "power": 1}, small_cells=[])
    assert not draws(keys, 100, 3).any()


def test_arrivals_follow_the_pmf():
    traffic = make_traffic(load_scenario(BURSTY))
    traffic.start([np.random.default_rng(seed) for seed in range(500)])
    drawn = np.concatenate([traffic.draw() for _ in range(100)])
    for n, station in enumerate([BURSTY["macro"], *BURSTY["small_cells"]]):
        for m, pmf in enumerate(station["pmf"]):
            np.testing.assert_allclose(np.bincount(drawn[:, n, m]) / len(drawn), pmf, atol=0.01)


def test_churn_has_the_stated_distribution():
    scenario = load_scenario(CHURN | {"macro": {"users": 3, "power": 1}})
    traffic = make_traffic(scenario)
    traffic.start(generators(0, 400))
    on, arrivals = map(
        np.array, zip(*((traffic.on.copy(), traffic.draw()) for _ in range(300)), strict=True)
    )
    assert on[0].mean() == pytest.approx(12 / 32, abs=0.05)
    assert (~on[1:])[on[:-1]].mean() == pytest.approx(1 / 12, rel=0.03)
    assert on[1:][~on[:-1]].mean() == pytest.approx(1 / 20, rel=0.03)
    assert not arrivals.sum(axis=2)[~on].any()
    while_on = arrivals[..., 0][on[..., 0]]
    np.testing.assert_allclose(while_on.mean(axis=0), scenario.rates[:, 0] * 32 / 12, rtol=0.02)
    np.testing.assert_allclose(np.cov(while_on.T), np.diag(while_on.mean(axis=0)), atol=0.12)


@pytest.mark.parametrize("distribution", LAWS)
def test_rankings_switch_at_the_stated_rate_and_the_fit_averages_them(distribution):
    shifting = {"mean_slots": 20, "rankings": [[2, 3, 1], [3, 1, 2]]}
    keys = keys_of(
        "small",
        zipf=None,
        popularity=[0.0, 0.1, 0.9],
        macro={"users": 50, "power": 1},
        shifting=shifting,
        arrivals=distribution,
    )
    counts = draws(keys, 1000, 50)[:, :, 0]
    top = counts.argmax(axis=2)
    assert set(top.ravel()) == {1, 2}
    assert (top[1:] != top[:-1]).mean() == pytest.approx(1 / 20, rel=0.06)
    np.testing.assert_allclose(load_scenario(keys).fitted().popularity, [0.05, 0.45, 0.5])
    np.testing.assert_allclose(counts.mean(axis=(0, 1)) / 50, [0.05, 0.45, 0.5], atol=0.02)


def test_adapting_to_the_ranking_lowers_the_cost():
    shifting = {"mean_slots": 300, "rankings": [[1, 2, 3], [3, 2, 1]]}
    keys = keys_of("small", zipf=2, queue_limit=20, weight=6, shifting=shifting)
    plan = Simulation(runs=16, slots=2000)
    adaptive, fixed = (
        simulate(keys, p, plan) for p in (load_policy(keys, "adaptive"), index(keys))
    )
    assert adaptive.average_cost + adaptive.half_width < fixed.average_cost - fixed.half_width
