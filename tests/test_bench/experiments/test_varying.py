"""Setting one nested parameter of a scenario."""

import numpy as np
import pytest

from hetcast_bench import compare
from hetcast_bench.experiments.varying import varied
from hetcast_gym import InputError, load_scenario


@pytest.mark.parametrize(
    ("scenario", "key", "value", "read", "expected"),
    [
        ("large", "cache_size", 3, lambda s: s.network.cache_sizes.tolist(), [20, 3, 3]),
        ("small", "small_cells.cache_size", 2, lambda s: s.network.cache_sizes.tolist(), [3, 2]),
        ("large", "users", 5, lambda s: s.users.tolist(), [6, 5, 5]),
        ("large", "macro.users", 5, lambda s: s.users.tolist(), [5, 12, 12]),
        ("large", "small_cells[2].users", 5, lambda s: s.users.tolist(), [6, 12, 5]),
        ("large", "count", 3, lambda s: s.network.shape, (4, 20)),
        ("tiny", "zipf", 0, lambda s: s.popularity.tolist(), [0.5, 0.5]),
        ("small", "fetch_cost", 2, lambda s: s.network.weights.fetch, 2),
        ("trending", "churn.mean_on", 50, lambda s: s.churn.mean_on, 50),
        ("horizon-1", "macro.rates[2]", 0.25, lambda s: s.rates[0].tolist(), [0.6, 0.25]),
        (
            "fading",
            "macro.fading.power_factor[2]",
            4,
            lambda s: s.network.fading.factors[:, 1].tolist(),
            [4, 2.8],
        ),
    ],
)
def test_any_number_can_be_varied(scenario, key, value, read, expected):
    assert read(varied(load_scenario(scenario), key, value)) == expected


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("zipff=1,2", "Did you mean 'zipf'"),
        ("macro.powr=1", "Did you mean 'power'"),
        ("zipf=1,two", "must be numbers, not 'two'"),
        ("zipf=nan", "must be numbers"),
        ({"zipf": [True]}, "must be numbers"),
        ("macro..power=1", "unknown key"),
        ("zipf", "from 1 to 1,000 values"),
        ("weight=1,-1", "with weight = -1"),
        ("small_cells[2].users=1", "no list with an entry 2"),
        ("churn.mean_on=5", "has no churn"),
        ("weight.x=5", "no table"),
        ({"zipf": [1], "weight": [1]}, "one key"),
    ],
)
def test_a_bad_key_or_value_is_refused_before_any_work(vary, message, tmp_path):
    with pytest.raises(InputError, match=message):
        compare("small", vary, ["index"], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_cell_with_its_own_rates_caches_its_most_requested_contents():
    metro = load_scenario("metro")
    assert varied(metro, "cache_size", 15).digest == metro.digest
    for size in (4, 30):
        cached = varied(metro, "cache_size", size).network.cached[1:]
        for own, cell in zip(cached, metro.to_dict()["small_cells"], strict=True):
            assert set(np.flatnonzero(own)) == set(np.argsort(cell["rates"])[-size:])


def test_an_entry_of_a_matrix_can_be_varied():
    cell = {"users": 1, "power": 1, "cache": [1], "queue_limit": 3}
    scenario = load_scenario("fading").replace(small_cells=[cell])
    assert 5 in varied(scenario, "macro.fading.power_factor[2]", 5).network.fading.factors[0]
    with pytest.raises(InputError, match="row 1"):
        varied(scenario, "macro.fading.transition[1][2]", 0.5)


def test_a_key_with_no_effect_is_refused():
    alone = load_scenario("tiny").replace(
        macro={"users": 1, "power": 1, "queue_limit": 3}, small_cells=[]
    )
    with pytest.raises(InputError, match="no effect"):
        varied(alone, "queue_limit", 9)
    with pytest.raises(InputError, match="only the picture"):
        varied(alone, "layout.radius", 9)
