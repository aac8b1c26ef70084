import pytest

from hetcast_baselines import index
from hetcast_baselines.policies import tracking
from hetcast_gym import InputError, random_scenario


@pytest.mark.parametrize("fetch_cost", [None, 5])
def test_index_refuses_a_huge_network_before_it_makes_any_table(monkeypatch, fetch_cost):
    scenario = random_scenario(
        0, cells=30, contents=2000, cache_share=0.5, churn=(100, 300), fetch_cost=fetch_cost
    )
    monkeypatch.setattr(tracking, "with_rates", None)
    with pytest.raises(InputError, match="past the limit"):
        index(scenario)
