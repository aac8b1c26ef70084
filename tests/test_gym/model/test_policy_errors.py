import numpy as np
import pytest

from hetcast_baselines import evaluate_exactly, simulate, ssa
from hetcast_bench import evaluate
from hetcast_gym import InputError, load_scenario, schedule_to_action
from obvious_caching import CACHING

CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])


def test_an_impossible_swap_by_a_policy_is_refused():
    with pytest.raises(InputError, match="fetches what the cell lacks"):
        simulate(SCENARIO, lambda seen: np.tile([0, 0, 1, 2], (len(seen["queues"]), 1)))


@pytest.mark.parametrize("score", [simulate, evaluate_exactly])
def test_a_name_in_place_of_a_policy_is_refused(score):
    with pytest.raises(InputError, match=r"load_policy\(scenario, 'ssa'\)"):
        score("tiny", "ssa")


@pytest.mark.parametrize("score", [simulate, evaluate_exactly, evaluate])
def test_a_policy_must_be_made_first(score):
    with pytest.raises(InputError, match=r"Call it first: ssa\(scenario\)"):
        score("tiny", ssa)


@pytest.mark.parametrize("score", [simulate, evaluate_exactly])
@pytest.mark.parametrize(
    "policy", [lambda q: q.sum(axis=1), lambda q: q[:, 0], lambda q: q[0], lambda q: q > 1]
)
def test_a_policy_for_arrays_is_told_of_the_dict(score, policy):
    with pytest.raises(InputError, match="a dict of `queues` and `cached`"):
        score("caching", policy)


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [
        ([0, 1, 0, 0, 1], "cell 1 and cell 3 interfere"),
        ([0, 0, 1, 1, 0], "cell 2 sends content 1 twice"),
    ],
)
def test_a_clash_names_its_cells(schedule, cause):
    cell = {"users": 1, "cache": [1, 2], "power": 1}
    cells = [cell, cell | {"channels": 2}, cell]
    scenario = load_scenario("tiny").replace(small_cells=cells, interference=[[1, 3]])
    with pytest.raises(InputError, match=cause):
        schedule_to_action(scenario, np.array(schedule))
