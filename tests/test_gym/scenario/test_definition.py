"""Building, comparing and saving scenarios."""

import pickle
from dataclasses import fields

import numpy as np
import pytest

from hetcast_gym import load_scenario
from hetcast_gym.internal import Flat, without_traffic
from hetcast_gym.scenario.schema import STATION_TRAFFIC_KEYS, TRAFFIC_KEYS
from obvious import WIDER, keys_of
from obvious_fading import REFERENCE, station_keys

FADING = REFERENCE["two-cells-fade"]["scenario"]


def with_macro(keys, **changes):
    return keys | {"macro": keys["macro"] | changes}


@pytest.mark.parametrize("name", ["tiny", "small", "two-cells"])
def test_built_ins_are_the_reference_networks(name):
    assert load_scenario(name) == load_scenario(keys_of(name))
    assert load_scenario(name) != load_scenario(keys_of(name, weight=7))


def test_cache_size_takes_the_most_popular_and_count_repeats():
    cells = [{"count": np.int64(2), "users": 1, "cache_size": 2, "power": (1, 2, 3)}]
    keys = keys_of("small", zipf=None, popularity=np.array([0.2, 0.3, 0.5]), small_cells=cells)
    assert load_scenario(keys).network.power[1:].tolist() == [[0, 0, 2, 3]] * 2


@pytest.mark.parametrize("name", ["tiny", "city", "shifting"])
def test_saved_scenarios_load(tmp_path, name):
    load_scenario(name).save(tmp_path / "saved.toml")
    assert load_scenario(tmp_path / "saved.toml") == load_scenario(name)
    assert "format_version = 1" in (tmp_path / "saved.toml").read_text()


def test_features_that_are_off_change_nothing():
    plain = load_scenario("two-cells")
    macro = plain.to_dict()["macro"] | {"channels": 1}
    assert plain.replace(macro=macro, shared_band=True, interference=[[1], []]) == plain
    changed = [
        {"macro": macro | {"channels": 2}},
        {"shared_band": False},
        {"interference": [[1, 2]]},
    ]
    assert len({plain, *(plain.replace(**change) for change in changed)}) == 4


def test_pairs_that_all_interfere_make_one_clique(tmp_path):
    pairs = WIDER["chain"]["scenario"] | {"interference": [[3, 1], [1, 2], [2, 3]]}
    load_scenario(pairs).save(tmp_path / "pairs.toml")
    assert load_scenario(tmp_path / "pairs.toml") == load_scenario(
        WIDER["all-interfere"]["scenario"]
    )


def test_fading_states_with_the_same_factor_are_merged():
    doubled = {"power_factor": [1, 3, 1], "probabilities": [0.25, 0.5, 0.25]}
    merged = {"power_factor": [1, 3], "probabilities": [0.5, 0.5]}
    assert load_scenario(with_macro(FADING, fading=doubled)) == load_scenario(
        with_macro(FADING, fading=merged)
    )


@pytest.mark.parametrize("keys", [*map(station_keys, range(7)), "caching", "shifting", "dense"])
def test_a_scenario_without_its_traffic_keeps_the_whole_network(keys, tmp_path):
    scenario = load_scenario(keys)
    silent = without_traffic(scenario)
    for field in fields(scenario.network):
        ours, theirs = (getattr(each.network, field.name) for each in (silent, scenario))
        if field.name == "fading" and ours:
            ours, theirs = ((each.factors, each.transitions) for each in (ours, theirs))
        np.testing.assert_equal(ours, theirs)
    assert not silent.rates.any()
    assert set(silent.to_dict()) & TRAFFIC_KEYS == {"arrivals"}
    assert set(silent.to_dict()["macro"]) & STATION_TRAFFIC_KEYS == {"rates"}
    scenario.save(tmp_path / "saved.toml")
    assert (
        load_scenario(tmp_path / "saved.toml") == scenario == pickle.loads(pickle.dumps(scenario))
    )
    assert Flat(silent.network).space == Flat(scenario.network).space
