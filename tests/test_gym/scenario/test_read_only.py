import copy
import pickle

import pytest

from hetcast_gym import load_scenario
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
