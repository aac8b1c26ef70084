import copy
import pickle

import pytest

from hetcast_gym import InputError, load_scenario
from shared_helpers import arrays_in


@pytest.mark.parametrize(
    "clone", [lambda s: s, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_nothing_in_a_scenario_can_be_written(clone):
    scenario = load_scenario("shifting")
    assert scenario.network.station_of.any() and scenario.network.conflicts_csr
    scenario = clone(scenario)
    arrays = list(arrays_in(scenario))
    assert len(arrays) >= 7
    for array in arrays:
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    for name in ("network", "rates", "shifting", "arrivals", "digest"):
        with pytest.raises(AttributeError, match="read-only"):
            setattr(scenario, name, None)


@pytest.mark.parametrize("key", ["weight", "queue_limit", "fetch_cost", "zipf", "churn", "power"])
def test_a_scenarios_keys_cannot_be_set(key):
    with pytest.raises(AttributeError, match=r"use scenario\.replace"):
        setattr(load_scenario("small"), key, 6)


def test_an_assigned_name_and_action_mode_are_checked_and_kept(tmp_path):
    scenario = load_scenario("small")
    scenario.name, scenario.action_mode = "mine", "factored"
    scenario.save(tmp_path / "saved.toml")
    for kept in (scenario.replace(weight=1), load_scenario(tmp_path / "saved.toml")):
        assert (kept.name, kept.action_mode) == ("mine", "factored")
    assert load_scenario("small").replace(weight=1).name == "small"
    with pytest.raises(InputError, match="Did you mean 'joint'"):
        scenario.action_mode = "joined"
