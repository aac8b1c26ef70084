"""`random_scenario`, and the built-in scenarios that are generated."""

import hashlib
import json

import numpy as np
import pytest

from hetcast_gym import (
    SUITE,
    InputError,
    load_scenario,
    random_scenario,
)


def digest(scenarios):
    keys = [scenario.to_dict() for scenario in scenarios]
    return hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()[:16]


def test_the_suite_metro_and_each_seed_are_frozen():
    assert digest(map(load_scenario, SUITE)) == "101421ed9e9c37cd"
    assert digest([load_scenario("metro")]) == "869685226dd8e30e"
    assert digest(map(random_scenario, range(5))) == "6c92b980ff4a2c67"


def test_seeds_cover_the_parameter_ranges_and_never_give_a_suite_network():
    scenarios = [random_scenario(seed) for seed in range(200)]
    assert len({*scenarios, *map(load_scenario, SUITE)}) == 212
    stations, contents = np.transpose([scenario.network.shape for scenario in scenarios])
    assert (stations.min(), stations.max()) == (3, 17)
    assert 20 <= contents.min() < 25 < 90 < contents.max() <= 100


def test_keywords_mean_what_they_say():
    fixed = {"cells": 40, "contents": 50, "zipf": 1, "load": 7, "macro_share": 0.2, "weight": 2}
    plain = random_scenario(3, **fixed, taste=0, cache_share=0.2, cell_power=5, queue_limit=9)
    network, loads = plain.network, plain.rates.sum(axis=1)
    assert (network.shape, network.weight, network.queue_limit) == ((41, 50), 2, 9)
    assert network.cached[1:, :10].all() and not network.cached[1:, 10:].any()
    assert (network.power[1:, 1] == 5).all()
    assert (loads[1:].mean(), loads[0] / loads.sum()) == pytest.approx((7, 0.2), rel=0.1)
    np.testing.assert_allclose(plain.rates[:, 0] / plain.rates[:, 9], 10, rtol=2e-3)

    local = random_scenario(3, **fixed, taste=1.5, cache_share=0.2)
    np.testing.assert_allclose(local.rates.sum(axis=1), loads, rtol=2e-3)
    assert np.log(local.rates / plain.rates)[1:].std(axis=1).mean() == pytest.approx(1.5, rel=0.1)
    for rates, cached in zip(local.rates[1:], local.network.cached[1:], strict=True):
        assert rates[cached].min() >= rates[~cached].max()


def test_fixing_one_choice_leaves_the_others():
    assert random_scenario(8, weight=77) == random_scenario(8).replace(weight=77)


def test_fetch_cost_and_churn_change_nothing_else():
    churn = {"mean_on": 50, "mean_off": 70}
    changed = random_scenario(3, fetch_cost=5, churn=churn)
    assert (changed.network.weights.fetch, changed.churn) == (5, (50, 70))
    assert changed.replace(fetch_cost=None, churn=None) == random_scenario(3)


def test_channels_and_interference_in_generated_networks():
    plain = random_scenario(4, cells=10)
    keywords = {"channels": 2, "cell_channels": 3, "shared_band": False, "interference": 3}
    wider = random_scenario(4, cells=10, **keywords)
    assert (wider.rates == plain.rates).all()
    assert wider.network.channels.tolist() == [2] + [3] * 10
    assert np.mean([len(rivals) for rivals in wider.network.conflicts[1:]]) == 3
    dense = load_scenario("HetCast-Dense-v0").network
    assert (dense.channels[0], dense.conflicts[0], dense.conflicts[6]) == (2, (), (2, 5, 7, 10))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
        ({"cells": 2.5}, "cells"),
        ({"taste": "much"}, "taste"),
        ({"load": float("nan")}, "load"),
        ({"cache_share": 2}, "cache_share"),
        ({"cells": 10_000, "contents": 100_000}, "past the limit"),
    ],
)
def test_wrong_keywords_are_named(keywords, cause):
    with pytest.raises(InputError, match=cause):
        random_scenario(**{"seed": 0} | keywords)
