"""Episodes join into one long run, in every kind of env."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_agents import HetCastVecEnv, NetworksVecEnv, TeamVecEnv
from hetcast_gym import (
    FlatObservation,
    HetCastEnv,
    InputError,
    VectorFlatObservation,
    VectorRateEstimates,
    VectorReward,
    parallel_env,
)

ENVS = {
    "single": lambda: HetCastEnv("small"),
    "wrapped": lambda: FlatObservation(gym.make("HetCast-v0")),
    "two objectives": lambda: VectorReward(gym.make("HetCast-v0")),
    "vector": lambda: gym.make_vec("HetCast-v0", 2),
    "wrapped vector": lambda: VectorFlatObservation(gym.make_vec("HetCast-v0", 2)),
    "team": lambda: parallel_env("small"),
    "sb3": lambda: HetCastVecEnv(2),
    "sb3 team": lambda: TeamVecEnv(2),
    "sb3 networks": lambda: NetworksVecEnv(["small", "tiny"]),
}


def delay_after_a_reset(env):
    """Idle for three slots, reset without a seed, and return the next slot's cost."""

    def idle():
        if hasattr(env, "possible_agents"):
            return -env.step(dict.fromkeys(env.agents, 0))[1]["macro"]
        return -np.sum(env.step(np.zeros(np.shape(actions), int))[1])

    if hasattr(env, "env_method"):
        actions = [env.action_space.sample()] * env.num_envs
    elif not hasattr(env, "possible_agents"):
        actions = env.action_space.sample()
    env.reset()
    for _ in range(3):
        idle()
    env.reset()
    return idle()


@pytest.mark.parametrize("make", ENVS.values(), ids=ENVS)
def test_a_reset_keeps_the_queues_until_continuing_is_turned_off(make):
    env = make()
    assert env.continuing is True and delay_after_a_reset(env) > 0
    env.continuing = False
    assert env.continuing is False and delay_after_a_reset(env) == 0
    with pytest.raises(InputError, match="True or False"):
        env.continuing = "no"


def test_never_sending_costs_what_it_really_does():
    env, costs = gym.make("HetCast-v0", scenario="horizon-5"), []
    env.reset(seed=0)
    for _ in range(30_000):
        _, reward, _, truncated, _ = env.step(0)
        costs.append(-reward)
        if truncated:
            env.reset()
    assert np.mean(costs[-1000:]) == 42
    assert not env.reset(seed=0)[0].any()


def test_an_existing_env_takes_continuing_and_refuses_other_keywords():
    def existing(**keywords):
        return gym.make_vec("HetCast-v0", 2, autoreset_mode="SameStep", **keywords)

    assert delay_after_a_reset(HetCastVecEnv(existing(), continuing=False)) == 0
    assert delay_after_a_reset(HetCastVecEnv(existing(continuing=False))) == 0
    for keywords in [{"scenario": "tiny"}, {"max_episode_steps": 5}]:
        with pytest.raises(InputError, match=f"cannot be given {next(iter(keywords))}"):
            HetCastVecEnv(existing(), **keywords)


@pytest.mark.parametrize("name", ["sb3", "sb3 team", "sb3 networks"])
def test_a_vec_env_fills_reset_infos(name):
    env = ENVS[name]()
    env.reset()
    assert [info["served"] for info in env.reset_infos] == [0] * env.num_envs


def test_networks_take_their_own_options():
    env = NetworksVecEnv(["small", "tiny"])
    env.set_options([{}, {"queues": [[1, 2], [3, 0]]}])
    assert env.reset()["queues"].tolist() == [[[0] * 3] * 2, [[1, 2, 0], [3, 0, 0]]]
    env.seed(0)
    assert not env.reset()["queues"].any()


@pytest.mark.parametrize("wrap", [lambda env: env, VectorRateEstimates])
def test_the_action_of_a_step_that_only_resets_is_ignored(wrap):
    env = wrap(gym.make_vec("HetCast-v0", 2, max_episode_steps=2))
    env.reset(seed=0)
    env.step([0, 0])
    env.reset(options={"reset_mask": np.array([False, True])})
    assert env.step([0, 0])[3].tolist() == [True, False]
    with pytest.raises(InputError):
        env.step([0, 99])
    assert env.step([99, 0])[1][0] == 0


def test_the_seed_that_is_reported_follows_a_list_of_seeds():
    env = gym.make_vec("HetCast-v0", 2)
    env.reset(seed=3)
    env.reset(seed=[8, 5])
    assert env.np_random_seed == 8


def test_rate_estimates_see_a_reset_mask_that_an_inner_wrapper_removes():
    def rates(inner):
        env = VectorRateEstimates(inner(gym.make_vec("HetCast-v0", 2, max_episode_steps=3)))
        env.reset(seed=0)
        for _ in range(3):
            env.step([0, 0])
        env.reset(options={"reset_mask": np.array([True, False])})
        return env.step([0, 0])[0]["rates"]

    statistics = gym.wrappers.vector.RecordEpisodeStatistics
    np.testing.assert_equal(rates(statistics), rates(lambda env: env))
