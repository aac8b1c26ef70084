"""The Markov chains that scale each station's power."""

import numpy as np
import pytest

from hetcast_gym import HetCastEnv, HetCastVectorEnv, load_scenario, random_scenario
from obvious_fading import REFERENCE

FADING = REFERENCE["two-cells-fade"]["scenario"]


def with_macro(keys, **changes):
    return keys | {"macro": keys["macro"] | changes}


def trajectory(env, seed, slots=30):
    seen = [env.reset(seed=seed)[0]]
    return seen + [env.step(slot % 3)[0] for slot in range(slots)]


def test_channels_start_stationary_and_follow_their_chains_independently():
    envs = HetCastVectorEnv(20_000, FADING)
    first = envs.reset(seed=0)[0]["power_factor"]
    second = envs.step(np.zeros(20_000, int))[0]["power_factor"]
    good = first[:, 0] == 0.5
    assert good.mean() == pytest.approx(0.75, abs=0.01)
    assert (second[good, 0] == 0.5).mean() == pytest.approx(0.9, abs=0.01)
    assert (second[~good, 0] == 0.5).mean() == pytest.approx(0.3, abs=0.02)
    assert (second[:, 1] == 1).mean() == pytest.approx(0.45, abs=0.01)
    assert abs(np.corrcoef(second[:, 0], second[:, 1])[0, 1]) < 0.025
    assert (second[:, 2] == 1).all()


def test_fading_leaves_a_seeds_arrivals_as_they_were():
    keys = REFERENCE["macro-fades"]["scenario"]
    faded, plain = (
        trajectory(HetCastEnv(each), 3) for each in (keys, with_macro(keys, fading=None))
    )
    np.testing.assert_equal([seen["queues"] for seen in faded], plain)
    metro, faded_metro = load_scenario("metro"), load_scenario("metro-fading")
    np.testing.assert_equal(metro.rates, faded_metro.rates)
    np.testing.assert_allclose(metro.network.send_costs, faded_metro.network.send_costs)
    np.testing.assert_equal(random_scenario(5, fading=True).rates, random_scenario(5).rates)
    assert random_scenario(5, fading=False) == random_scenario(5) != random_scenario(5, fading=True)
