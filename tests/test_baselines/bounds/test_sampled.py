import numpy as np
import pytest

from hetcast_baselines import Simulation, lower_bound, solve
from hetcast_baselines.bounds.sampled import lower_limit
from hetcast_baselines.evaluation.reference import reference_for
from hetcast_gym import InputError, load_scenario
from obvious_caching import CACHING, caching_keys


@pytest.mark.parametrize("name", CACHING)
def test_it_is_below_the_reference_optima_and_near_them(name):
    case = CACHING[name]
    bound, optimum = lower_bound(case["scenario"], trials=20), case.get("optimal")
    assert 0.7 < bound.lower_bound / (optimum or case["told_optimal"]) < 1
    assert (bound.method, bound.summary()["confidence"]) == ("sampled hindsight", 0.99)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.usefixtures("rough_baselines")
def test_it_is_below_the_optimum_with_channels_interference_and_bands(seed):
    keys = caching_keys(seed, 50_000)
    assert lower_bound(keys, trials=20).lower_bound <= solve(keys).average_cost


def test_the_confidence_limit_fails_at_the_stated_rate():
    rng = np.random.default_rng(0)
    controls = rng.normal(size=(4000, 16))
    samples = 5 + 3 * controls + rng.normal(size=controls.shape)
    limits = np.array([lower_limit(*each) for each in zip(samples, controls, strict=True)])
    assert 0.005 < (limits > 5).mean() < 0.015
    assert limits.mean() > 4.2  # without the control, it would be near 3


def test_the_bound_by_queue_refuses_changing_caches():
    with pytest.raises(InputError, match="needs fixed caches and no churn"):
        lower_bound("caching", "queue")


def test_churn_too_slow_to_sample_keeps_the_bound_valid():
    churn, macro = {"mean_on": 299e4, "mean_off": 1e4}, {"users": 299, "power": 0.2}
    keys = {"contents": 1, "zipf": 1, "arrivals": "poisson", "weight": 1, "queue_limit": 4}
    keys |= {"macro": macro, "churn": churn}
    # While the content is on, its queue is always full; while it is off, nothing is paid.
    assert 3.9 < lower_bound(keys, trials=20).lower_bound <= 4 * 299 / 300
    assert reference_for(load_scenario(keys), Simulation(2, 50, 0)).kind == "hindsight bound"
