import pytest

from hetcast_baselines import lower_bound, solve
from obvious import keys_of, optimum_when_told, wider_keys


@pytest.mark.parametrize("mean_slots", [1.5, 4, 50])
def test_where_air_time_is_spare_the_told_bound_is_the_optimum(mean_slots):
    shifting = {"mean_slots": mean_slots, "rankings": [[1, 2], [2, 1]]}
    keys = keys_of("periodic", contents=2, zipf=3, weight=3, queue_limit=9, shifting=shifting)
    assert lower_bound(keys).lower_bound == pytest.approx(optimum_when_told(keys), rel=2e-3)


@pytest.mark.parametrize("switching", [1e-6, 0.01, 0.5, 1])
def test_the_bound_for_one_fading_queue_is_the_optimum_at_any_speed_of_the_channel(switching):
    moves = [[1 - switching, switching], [switching / 2, 1 - switching / 2]]
    fading = {"power_factor": [0.3, 4], "transition": moves}
    keys = {"contents": 1, "arrivals": "poisson", "weight": 10, "queue_limit": 25}
    keys["macro"] = {"rates": [0.05], "power": 5, "fading": fading}
    assert lower_bound(keys).lower_bound == pytest.approx(solve(keys).average_cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_shifting_bound_holds_with_channels_interference_and_bands(seed):
    keys = wider_keys(seed, 70)
    ranking = [*range(1, keys["contents"] + 1)]
    keys["shifting"] = {"mean_slots": 8, "rankings": [ranking, ranking[::-1]]}
    assert lower_bound(keys).lower_bound <= optimum_when_told(keys) + 1e-6
