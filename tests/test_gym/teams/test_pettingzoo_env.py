"""The PettingZoo env, with an agent at each station."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import test_parallel_env as check_state

import hetcast_gym
from hetcast_gym import (
    InputError,
    load_scenario,
    parallel_env,
    schedule_to_action,
)
from obvious_caching import caching_keys
from obvious_fading import REFERENCE

FADING = REFERENCE["two-cells-fade"]["scenario"]


def on_air(network, actions):
    """Return the schedule that the documented priority rule gives for the stations' actions."""
    schedule, sending = [], []
    for n, wanted in enumerate(actions.values()):
        silenced, sent = any(other in network.conflicts[n] for other in sending), []
        for content in np.atleast_1d(wanted):
            possible = content and network.cached[n, content - 1] and content not in sent
            sent.append(content if possible and not silenced else 0)
        schedule += sent
        sending += [n] if any(sent) else []
    return schedule


@pytest.mark.parametrize("observe", ["local", "global"])
@pytest.mark.parametrize("scenario", ["small", "two-cells", "dense"])
def test_pettingzoos_own_tests(scenario, observe):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(parallel_env(scenario, observe=observe), num_cycles=50)
        parallel_seed_test(lambda: parallel_env(scenario, observe=observe, max_cycles=30))
        check_state(parallel_env(scenario, observe=observe))


@pytest.mark.parametrize("name", ["two-cells", "dense"])
def test_a_team_has_the_single_envs_dynamics(name):
    scenario = load_scenario(name)
    team, single = parallel_env(name), gym.make("HetCast-v0", scenario=name)
    team.reset(seed=3), single.reset(seed=3)
    for n, agent in enumerate(team.agents):
        team.action_space(agent).seed(n)
    for _ in range(200):
        actions = {agent: team.action_space(agent).sample() for agent in team.agents}
        seen, rewards, _, _, infos = team.step(actions)
        action = schedule_to_action(scenario, on_air(scenario.network, actions))
        queues, reward, _, _, info = single.step(action)
        assert np.array_equal(team.state(), queues) and set(rewards.values()) == {reward}
        assert infos["cell_1"]["served"] == info["served"]
        for n, agent in enumerate(team.agents):
            assert seen[agent] in team.observation_space(agent)
            assert np.array_equal(seen[agent]["observation"], queues[n])


def test_local_masks_show_nothing_of_other_stations_and_global_ones_are_exact():
    def masks(observe, queues):
        seen, _ = parallel_env("small", observe=observe).reset(options={"queues": queues})
        return [own["action_mask"].tolist() for own in seen.values()]

    # The cell caches content 1 alone.
    quiet, busy = [[0, 0, 2], [0, 0, 0]], [[0, 0, 2], [4, 0, 0]]
    assert masks("local", quiet) == [[1, 1, 0, 1], [1, 0, 0, 0]]
    assert masks("local", busy) == masks("global", busy) == [[1, 1, 0, 1], [1, 1, 0, 0]]
    assert masks("global", quiet) == [[1, 0, 0, 1], [1, 0, 0, 0]]


@pytest.mark.parametrize("observe", ["local", "global"])
def test_a_team_can_swap_cached_contents(observe):
    env = parallel_env(caching_keys(2, 10**7), observe=observe)
    env.reset(seed=0)
    fetches = 0
    for k, agent in enumerate(env.agents):
        env.action_space(agent).seed(k)
    for _ in range(60):
        seen, _, _, _, infos = env.step({a: env.action_space(a).sample() for a in env.agents})
        assert all(seen[agent] in env.observation_space(agent) for agent in env.agents)
        fetches += infos[env.agents[0]]["fetches"]
    assert fetches > 0
    parallel_api_test(env, 30)


@pytest.mark.parametrize("observe", ["local", "global"])
@pytest.mark.parametrize("uniform", [False, True])
def test_a_station_sees_its_own_power_factor(observe, uniform):
    env = hetcast_gym.parallel_env(FADING, observe=observe, uniform=uniform, max_cycles=20)
    with warnings.catch_warnings(action="ignore"):
        parallel_api_test(env, 30)
    seen = env.reset(seed=0, options={"power_factor": [3, 2.5, 1]})[0]["cell_1"]
    assert seen in env.observation_space("cell_1")
    assert env.state() in env.state_space
    expected = [2.5] if observe == "local" else [3, 2.5, 1]
    shown = 3 * seen[-3 - len(expected) : -3] if uniform else seen["observation"]["power_factor"]
    assert shown.tolist() == pytest.approx(expected)


def test_episodes_are_truncated_and_bad_input_is_named():
    env = parallel_env(max_cycles=1)
    env.reset(seed=0)
    for actions, cause in [
        ({"macro": 0}, "an action for each"),
        ({"macro": 4, "cell_1": 0}, "of macro"),
        ({"macro": 0, "cell_1": -1}, "of cell_1"),
        ({"macro": 0, "cell_1": 0.5}, "of cell_1"),
        ([0, 0], "Give a dict"),
    ]:
        with pytest.raises(InputError, match=cause):
            env.step(actions)
    _, _, terminations, truncations, _ = env.step({"macro": 0, "cell_1": 0})
    assert all(truncations.values()) and not any(terminations.values()) and not env.agents
    with pytest.raises(gym.error.ResetNeeded):
        env.step({})
    with pytest.raises(InputError, match="global"):
        parallel_env(observe="all")


@pytest.mark.parametrize("uniform", [False, True])
def test_stations_may_give_their_actions_in_different_forms(uniform):
    env = parallel_env("two-cells", uniform=uniform)
    env.reset(seed=0, options={"queues": [[0, 0, 0], [2, 0, 0], [0, 0, 1]]})
    infos = env.step({"macro": np.uint8(0), "cell_1": [1], "cell_2": np.array(3)})[4]
    assert infos["macro"]["served"] == 3
