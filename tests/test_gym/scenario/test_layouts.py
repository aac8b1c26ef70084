"""Scenarios from coordinates."""

import math

import numpy as np
import pytest

from hetcast_gym import HetCastEnv, InputError, layout_scenario, load_scenario, random_scenario
from hetcast_gym.internal import without_traffic
from hetcast_gym.rendering.places import places_of

CELLS = [(200, 0), (300, 0), (-400, 0)]
USERS = [(240, 0), (-400, 50), (0, 500)]
ARGUMENTS = {
    "contents": 3,
    "caches": [[1], [1, 2], [3]],
    "popularity": [0.5, 0.3, 0.2],
    "user_rate": 1,
    "macro": (0, 0),
}


def watts(at_one_km, per_decade, metres):
    return 10 ** ((-80 + at_one_km + per_decade * math.log10(metres / 1000)) / 10) / 1000


def test_requests_go_to_the_strongest_cell_that_caches_them_and_the_worst_user_sets_the_power():
    scenario = layout_scenario(CELLS, USERS, 100, weight=2, **ARGUMENTS)
    # The first user is nearer to cell 1, but only cell 2 has content 2, and neither has content 3.
    expected = [[0.5, 0.3, 0.2], [0.5, 0, 0.2], [0, 0.3, 0], [0.5, 0.3, 0.2]]
    np.testing.assert_allclose(scenario.rates, expected)
    powers = [watts(128.1, 37.6, 500), *(watts(140.7, 36.7, metres) for metres in (40, 60, 50))]
    np.testing.assert_allclose(scenario.network.power.max(axis=1), powers)
    assert (scenario.network.interference, scenario.network.weight) == (((1, 2),), 2)
    apart = layout_scenario(
        CELLS,
        USERS,
        100,
        interference_distance=0,
        cell_path_loss=lambda d: 110 + 0 * d,
        **ARGUMENTS,
    )
    assert (apart.network.interference, apart.network.power[1, 1]) == ((), pytest.approx(1))


@pytest.mark.parametrize(
    "fading", [True, False, {"power_factor": [1, 2], "probabilities": [0.5] * 2}]
)
def test_fading_and_channels_mean_what_they_do_in_a_random_scenario(fading):
    keys = {"fading": fading, "channels": 2, "cell_channels": 3}
    town = layout_scenario(CELLS, USERS, 100, **ARGUMENTS, **keys)
    drawn = random_scenario(1, cells=3, contents=3, **keys)
    assert town.network.channels.tolist() == drawn.network.channels.tolist() == [2, 3, 3, 3]
    ours, theirs = ([s["macro"], *s["small_cells"]] for s in (town.to_dict(), drawn.to_dict()))
    assert [each.get("fading") for each in ours] == [each.get("fading") for each in theirs]
    changes = {"fading": fading, "macro.channels": 2, "small_cells.channels": 3}
    assert layout_scenario(CELLS, USERS, 100, **ARGUMENTS).replace(**changes) == town


def test_each_cell_caches_its_own_users_favourites():
    tastes = [[0, 1, 3], [1, 5, 0], [9, 0, 0]]
    scenario = layout_scenario(CELLS, USERS, 100, contents=3, cache_size=1, popularity=tastes)
    assert scenario.network.cached[1:].argmax(axis=1).tolist() == [2, 0, 1]
    assert scenario.rates.sum() == pytest.approx(0.3)


def test_the_coordinates_are_kept_for_the_picture_but_hidden_from_learners(tmp_path):
    scenario = layout_scenario(CELLS, USERS, 100, **ARGUMENTS)
    scenario.save(tmp_path / "town.toml")
    loaded = load_scenario(tmp_path / "town.toml")
    assert loaded.to_dict()["layout"]["users"] == [list(user) for user in USERS]
    assert loaded == scenario.replace(layout=None)
    assert without_traffic(loaded).layout.users is None
    stations = places_of(loaded).stations
    np.testing.assert_allclose(stations[1:] / stations[1, 0], np.array(CELLS) / 200)
    pictures = [
        HetCastEnv(each, render_mode="rgb_array").render()
        for each in (loaded, loaded.replace(layout=None))
    ]
    assert (pictures[0] != pictures[1]).any()
    with pytest.raises(InputError, match="expected 3 pairs"):
        loaded.replace(layout={"macro": [0, 0], "cells": [[1, 1]]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"users": [(0, math.nan)]}, "coordinates of users must be finite"),
        ({"cells": [(0, math.inf)] * 3}, "coordinates of cells must be finite"),
        ({"cells": [(0, 1, 2)] * 3}, "of shape"),
        ({"users": []}, "at least one"),
        ({"radius": 0}, "radius must be in metres, and at least 1"),
        ({"cache_size": 1}, "exactly one of cache_size and caches"),
        ({"caches": [[1], [4], [1]]}, "cell 2 must list contents from 1 to 3"),
        ({"user_rate": -1}, "at least 0"),
        ({"wieght": 2}, "Did you mean 'weight'"),
        ({"zipf": 1}, "only one of zipf and popularity"),
        ({"power": 2}, "received_dbm"),
        ({"cell_channels": 0}, "cell_channels must be a whole number from 1 to 16"),
        ({"chanels": 2}, "Did you mean 'channels'"),
        ({"small_cells": []}, "Allowed: (?!.*(small_cells|arrivals|shifting|layout))"),
        ({"contents": 10**9}, "limited to"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        layout_scenario(**{"cells": CELLS, "users": USERS, "radius": 100, **ARGUMENTS} | changes)


def in_degrees(points, latitude, longitude):
    east, north = np.transpose(points) / 111_194.9
    longitudes = longitude + east / math.cos(math.radians(latitude))
    return np.column_stack([latitude + north, (longitudes + 180) % 360 - 180])


@pytest.mark.parametrize("origin", [(-33, 140), (60.2, 24.9), (0, 0), (-17, 180)])
def test_degrees_give_the_network_that_metres_do(origin):
    cells, users, (macro,) = (in_degrees(each, *origin) for each in (CELLS, USERS, [(0, 0)]))
    for own, theirs in [((0, 0), macro), (None, None)]:
        expected = layout_scenario(CELLS, USERS, 100, **ARGUMENTS | {"macro": own})
        found = layout_scenario(cells, users, 100, units="degrees", **ARGUMENTS | {"macro": theirs})
        np.testing.assert_allclose(found.rates, expected.rates)
        np.testing.assert_allclose(found.network.power, expected.network.power, rtol=2e-3)
        assert found.network.interference == expected.network.interference


def test_the_macro_station_stands_in_the_middle_wherever_the_origin_is():
    arguments, shift = ARGUMENTS | {"macro": None}, np.array([300_000, 120_000])
    near, far = (
        layout_scenario(CELLS + each, USERS + each, 100, **arguments) for each in (0 * shift, shift)
    )
    assert near.layout.macro == [-50, 250] and near.has_chosen_limits
    np.testing.assert_allclose(far.network.power, near.network.power)


@pytest.mark.parametrize(
    ("convert", "keywords", "cause"),
    [
        (lambda points: in_degrees(points, 48, 11), {}, 'units="degrees"'),
        (lambda points: in_degrees(points, 48, 11), {"macro": (0, 0)}, 'units="degrees"'),
        (lambda points: np.array(points) / 1000 + 4000, {}, "cannot be metres"),
        (lambda points: in_degrees(points, -33, 140)[:, ::-1], {"units": "degrees"}, "swap"),
        (lambda points: np.array(points) + 5000, {"units": "degrees"}, "leave out `units`"),
        (lambda points: np.array(points) + 300_000, {"macro": (0, 0)}, "km from the macro"),
        (np.array, {"units": "feet"}, "Unknown units"),
    ],
)
def test_coordinates_in_the_wrong_unit_are_refused(convert, keywords, cause):
    with pytest.raises(InputError, match=cause):
        layout_scenario(
            convert(CELLS), convert(USERS), 100, **ARGUMENTS | {"macro": None} | keywords
        )
