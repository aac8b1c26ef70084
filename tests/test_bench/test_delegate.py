import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO

from hetcast_baselines import Simulation, simulate
from hetcast_bench import Delegate, load_policy
from hetcast_gym import (
    FlatObservation,
    HetCastEnv,
    InputError,
    MaskInObservation,
    RateEstimates,
    load_scenario,
)
from hetcast_gym.internal import actions_of, rows_of
from obvious_caching import CACHING

CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])
SHORT = Simulation(2, 200, 0, seed=0)


@pytest.mark.parametrize(
    ("half", "whole", "entries"),
    [({"sends": "optimal"}, "optimal", np.s_[3:]), ({"caches": "lru"}, "lwf+lru", np.s_[:3])],
)
@pytest.mark.usefixtures("rough_baselines")
def test_delegate_with_the_other_half_is_the_whole_policy(half, whole, entries):
    env, policy = Delegate(HetCastEnv(SCENARIO), **half), load_policy(SCENARIO, whole)
    expected = simulate(SCENARIO, policy, SHORT)

    def act(seen, masks=None):
        return actions_of(SCENARIO.network, "factored").encode(policy(seen))[:, entries]

    act.reset = getattr(policy, "reset", lambda seed: None)
    assert expected.fetches > 0 and simulate(SCENARIO, env.policy(act), SHORT) == expected
    act.reset(0)
    (seen, info), total = env.reset(seed=SHORT.run_seeds[0]), 0
    for _ in range(SHORT.slots):
        assert env.action_space.sample(mask=info["action_mask"]) in env.action_space
        seen, reward, _, _, info = env.step(act(rows_of(seen, None))[0])
        total -= reward
    assert total / SHORT.slots == pytest.approx(expected.run_costs[0])


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_delegate_is_a_sound_env_that_sb3_trains_on():
    env = Delegate(gym.make("HetCast-v0", scenario=SCENARIO), sends="greedy")
    check_env(env, skip_render_check=True)
    model = MaskablePPO("MlpPolicy", FlatObservation(env), n_steps=64, seed=0).learn(64)
    assert model.action_space.nvec.tolist() == [3, 3]
    with pytest.raises(InputError, match="outside"):
        env.step([3, 0])


@pytest.mark.parametrize(
    ("scenario", "halves", "cause"),
    [
        ("caching", {}, "one of sends"),
        ("caching", {"sends": "index", "caches": "lru"}, "one of sends"),
        ("caching", {"caches": "mru"}, "lru"),
        ("small", {"sends": "index"}, "no fetch_cost"),
    ],
)
def test_a_wrong_delegate_is_named(scenario, halves, cause):
    with pytest.raises(InputError, match=cause):
        Delegate(HetCastEnv(scenario), **halves)


def test_delegate_goes_with_the_other_wrappers():
    env = MaskInObservation(Delegate(HetCastEnv(SCENARIO), sends="lwf"))
    assert env.reset(seed=0)[0] in env.observation_space
    env = Delegate(RateEstimates(HetCastEnv(SCENARIO)), sends="lwf")
    env.reset(seed=0)
    assert env.step(np.array([2, 1]))[0]["cached"][1].tolist() == [0, 1]
    with pytest.raises(InputError, match="env's own actions"):
        RateEstimates(Delegate(HetCastEnv(SCENARIO), sends="lwf"))
