import numpy as np
import pytest

from hetcast_baselines import (
    TablePolicy,
    check_structure,
    idle_region,
    solve,
    ssa_table,
    thresholds,
)
from obvious import WIDER, keys_of, random_keys


@pytest.mark.parametrize("seed", range(30))
def test_both_theorems_hold(seed):
    keys = random_keys(seed, most_states=3000)
    assert check_structure(solve(keys).policy).holds
    assert check_structure(ssa_table(keys).policy).holds


@pytest.fixture(scope="module")
def tiny():
    return solve("tiny")


def planted(solution, state, action):
    table = solution.policy.table.copy()
    assert table[state] != action
    table[state] = action
    return TablePolicy(solution.policy.scenario, table)


def test_a_planted_break_in_a_threshold_is_found(tiny):
    found = check_structure(planted(tiny, (9, 0, 0), 2))
    assert found.thresholds.tolist().count([9, 0, 0]) == 1
    assert not found.holds


def test_a_planted_rise_of_the_macro_threshold_is_found(tiny):
    assert check_structure(planted(tiny, (9, 0, 5), 3)).macro_thresholds.tolist() == [[9, 0, 5]]


def test_a_planted_send_in_the_idle_region_is_found():
    solution = solve(keys_of("tiny", weight=3))
    assert check_structure(planted(solution, (0, 0, 0), 1)).idle_region.tolist() == [[0, 0, 0]]


def test_a_planted_fall_in_the_values_is_found(tiny):
    values = tiny.relative_values.copy()
    values[5, 5, 5] -= 50
    assert check_structure(tiny.policy, values).values.tolist() == [[5, 5, 5]]


def test_a_tie_is_no_violation():
    """With free power, sending an empty queue ties with idling; so do two equal queues."""
    solution = solve(keys_of("periodic", contents=2, zipf=0, weight=0, queue_limit=4))
    assert check_structure(planted(solution, (0, 0), 1)).holds
    assert check_structure(planted(solution, (2, 2), 2)).holds
    saturated = solve(
        keys_of("periodic", queue_limit=4, weight=1.5)
    )  # a cycle of 3 ties with one of 4
    assert check_structure(planted(saturated, (3,), 1)).holds


def test_thresholds_and_the_idle_region_on_paper():
    keys = keys_of("periodic", contents=2, queue_limit=2)
    policy = TablePolicy(keys, np.array([[0, 0, 2], [0, 1, 2], [1, 1, 2]]))
    assert thresholds(policy, action=1, station=0, content=1).tolist() == [2, 1, np.inf]
    assert np.argwhere(idle_region(policy)).tolist() == [[0, 0], [0, 1], [1, 0]]


def test_the_structure_check_says_what_the_theorems_do_not_cover():
    assert check_structure(solve(WIDER["no-interference"]["scenario"]).policy).caveat is None
    for case in ("chain", "separate-bands", "two-macro-channels"):
        with pytest.warns(UserWarning, match="do not cover this network"):
            assert check_structure(solve(WIDER[case]["scenario"]).policy).caveat
