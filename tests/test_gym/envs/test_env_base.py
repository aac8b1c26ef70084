"""What both envs share: reset options, read-only attributes and the spec."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from hetcast_agents import HetCastVecEnv, NetworksVecEnv
from hetcast_gym import (
    FlatObservation,
    HetCastEnv,
    InputError,
    load_scenario,
)
from obvious_fading import REFERENCE

LIMITS = REFERENCE["limit-by-queue"]["scenario"]


def test_reset_takes_queues_and_checks_them():
    env = gym.make("HetCast-v0")
    queues = np.array([[1, 2, 3], [4, 0, 0]])
    assert (env.reset(options={"queues": queues})[0] == queues).all()
    assert env.step(1)[1] == -(10 + 3 * 4)
    assert queues[0, 0] == 1
    for bad in (queues + 1, queues * 3, queues / 2, -queues, queues[0]):
        with pytest.raises(InputError, match="queues must"):
            env.reset(options={"queues": bad})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cached": [[1, 1, 1], [1, 1, 0]]}, "caches stay full"),
        ({"cached": [[1, 1, 1]]}, "shape"),
        ({"cached": [[1, 1, 1], [0.5, 0.5, 0]]}, "1 where a station holds"),
        ({"caches": 1}, "Unknown reset option"),
    ],
)
def test_invalid_initial_caches_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        HetCastEnv("caching").reset(options=options)


def test_reset_takes_the_power_factors_and_a_branch_keeps_them():
    env = gym.make("HetCast-Fading-v0").unwrapped
    check_env(env, skip_render_check=True)
    options = {"queues": [[3, 0, 0], [0, 0, 0]], "power_factor": [2.8, 0.4]}
    assert env.reset(seed=0, options=options)[0]["power_factor"].tolist() == pytest.approx(
        [2.8, 0.4]
    )
    futures = [[env.step(1)[1] for _ in range(40)] for env in map(env.branch, [1, 1, 2])]
    assert futures[0] == futures[1] != futures[2]
    assert futures[2][0] == env.step(1)[1] == pytest.approx(-(3 + 3 * 4 * 2.8))
    with pytest.raises(InputError, match=r"cell 1 has the factors \[0.4, 2.8\], not 1"):
        env.reset(options={"power_factor": [0.4, 1]})
    with pytest.raises(InputError, match="Did you mean 'power_factor'"):
        env.reset(options={"power_factors": [0.4, 0.4]})
    with pytest.raises(InputError, match="content 2 at the macro station has a queue_limit of 3"):
        HetCastEnv(LIMITS).reset(options={"queues": [[7, 4], [0, 0]]})


@pytest.mark.parametrize("name", ["scenario", "action_mode", "traffic"])
def test_setting_a_read_only_attribute_raises(name):
    for change in (
        gym.make("HetCast-v0").set_wrapper_attr,
        gym.make_vec("HetCast-v0", 2, "sync").set_attr,
        HetCastVecEnv(2).set_attr,
        NetworksVecEnv(["tiny"]).set_attr,
        gym.make_vec("HetCast-v0", 2).__setattr__,
    ):
        with pytest.raises(InputError, match=f"{name} .* cannot be changed"):
            change(name, "large")
    with pytest.raises(InputError, match="np_random"):
        HetCastVecEnv(2).set_attr("np_random", np.random.default_rng(), indices=0)


@pytest.mark.parametrize("form", ["path", "scenario", "arrays"])
def test_a_spec_survives_json_however_the_scenario_was_given(form, tmp_path):
    scenario = load_scenario("two-cells").replace(name="mine", weight=7)
    scenario.save(tmp_path / "mine.toml")
    with_arrays = scenario.to_dict() | {"macro": {"users": np.int64(1), "power": np.full(3, 4.0)}}
    given = {"path": tmp_path / "mine.toml", "scenario": scenario, "arrays": with_arrays}[form]
    env = FlatObservation(gym.make("HetCast-v0", scenario=given))
    envs = gym.make_vec("HetCast-v0", 2, scenario=given, autoreset_mode=AutoresetMode.SAME_STEP)
    texts = env.spec.to_json(), envs.spec.to_json()
    (tmp_path / "mine.toml").unlink()
    again, many = gym.make(EnvSpec.from_json(texts[0])), gym.make_vec(EnvSpec.from_json(texts[1]))
    assert again.unwrapped.scenario == many.scenario == env.unwrapped.scenario
    assert again.observation_space.shape == (7,) and many.autoreset_mode is AutoresetMode.SAME_STEP
