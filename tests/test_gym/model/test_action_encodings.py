"""The joint and factored action encodings."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_gym import (
    InputError,
    action_to_schedule,
    load_scenario,
    schedule_to_action,
)
from obvious import WIDER, Obvious, keys_of, random_keys, wider_keys
from obvious_caching import CACHING

CHURN = CACHING["churn"]["scenario"]


@pytest.mark.parametrize("seed", range(10))
def test_joint_actions_are_numbered_as_documented(seed):
    keys = random_keys(seed, most_states=10**9)
    actions = Obvious(keys).actions
    assert action_to_schedule(keys, np.arange(len(actions))).tolist() == list(map(list, actions))
    assert [schedule_to_action(keys, action) for action in actions] == list(range(len(actions)))


@pytest.mark.parametrize("seed", range(24))
def test_joint_actions_are_exactly_the_feasible_set(seed):
    keys = wider_keys(seed, 10**5)
    obvious, scenario, rng = Obvious(keys), load_scenario(keys), np.random.default_rng(seed)
    listed = action_to_schedule(scenario, np.arange(scenario.network.action_count))
    assert list(map(tuple, listed)) == obvious.actions
    for mode in ("joint", "factored"):
        actions = schedule_to_action(scenario, listed, mode)
        assert (action_to_schedule(scenario, actions, mode) == listed).all()
    for guess in rng.integers(keys["contents"] + 1, size=(200, listed.shape[1])):
        guess *= rng.random(len(guess)) < 0.5
        if obvious.feasible(guess):
            action = schedule_to_action(scenario, guess)
            assert sorted(obvious.sends(listed[action])) == sorted(obvious.sends(guess))
        else:
            with pytest.raises(InputError, match="infeasible"):
                schedule_to_action(scenario, guess)


def test_factored_conflicts_favour_the_lower_numbered_cell():
    chain, everything = (WIDER[case]["scenario"] for case in ("chain", "everything"))
    assert action_to_schedule(chain, [0, 1, 1, 1, 1], "factored").tolist() == [0, 1, 0, 1]
    assert action_to_schedule(chain, [0, 1, 0, 1, 1], "factored").tolist() == [0, 0, 2, 0]
    for tier in (0, 1):
        schedule = action_to_schedule(everything, [tier, 2, 2, 0, 1, 1], "factored")
        assert schedule.tolist() == [2, 0, 0, 1, 0]


def test_a_uniform_factored_policy_tries_both_tiers():
    space = gym.make("HetCast-City-v0").action_space
    space.seed(0)
    schedules = action_to_schedule("city", [space.sample() for _ in range(400)])
    assert 0.4 < (schedules[:, 0] > 0).mean() < 0.6
    assert 0.4 < schedules[:, 1:].any(axis=1).mean() < 0.6


@pytest.mark.parametrize("action", [5, -1, 1.5, "1", [1, 0], None, 2**70])
def test_actions_outside_the_space_raise(action):
    env = gym.make("HetCast-v0").unwrapped
    env.reset()
    with pytest.raises(InputError, match="outside"):
        env.step(action)


@pytest.mark.parametrize("swap", [(2, 0), (0, 1), (2, 2)])
def test_a_swap_that_is_never_possible_has_no_action(swap):
    with pytest.raises(InputError, match="infeasible"):
        schedule_to_action(CHURN, [0, 0, *swap], "factored")


def test_too_many_joint_actions_point_to_the_factored_mode():
    with pytest.raises(InputError, match='action_mode="factored"'):
        gym.make("HetCast-City-v0", action_mode="joint")


def test_too_many_joint_actions_are_refused_without_listing_them():
    wide = keys_of("small", contents=1000, macro={"users": 1, "power": 1, "channels": 16})
    for scenario in ("dense", wide):
        with pytest.raises(InputError, match="factored"):
            gym.make("HetCast-v0", scenario=scenario, action_mode="joint")
