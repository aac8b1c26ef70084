"""What the text and the picture show."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_gym import (
    HetCastEnv,
    load_scenario,
    schedule_to_action,
)
from obvious import WIDER, Obvious, Scripted, random_keys


def test_text_shows_who_sent_what():
    env = gym.make("HetCast-v0", render_mode="ansi", traffic=Scripted(np.zeros((1, 1, 2, 3), int)))
    env.reset(options={"queues": [[1, 7, 3], [4, 0, 0]]})
    env.step(4)
    title, _, macro, cell = env.render().splitlines()
    assert "average cost 21.00" in title
    assert macro.split() == ["macro", "-", "1", "7", "3"]
    assert cell.split() == ["cell", "1", "#1", "0", ".", "."]


@pytest.mark.parametrize("seed", range(5))
def test_pictures_show_each_send(seed):
    scenario = load_scenario(random_keys(seed, 10**9))
    env = gym.make("HetCast-v0", scenario=scenario, render_mode="rgb_array")
    maps = set()
    for action in range(env.action_space.n):
        env.reset(seed=0)
        env.step(action)
        maps.add(env.render()[60:, :410].tobytes())
    assert len(maps) == env.action_space.n


def test_pictures_show_each_channel_and_who_interferes():
    def map_of(keys, action):
        env = gym.make("HetCast-v0", scenario=keys, render_mode="rgb_array")
        env.reset(seed=0)
        env.step(action)
        return env.render()[60:456, :410].tobytes()

    keys = WIDER["everything"]["scenario"]
    count = len(Obvious(keys).actions)
    assert len({map_of(keys, action) for action in range(count)}) == count
    cases = "no-interference", "chain", "all-interfere"
    assert len({map_of(WIDER[case]["scenario"], 0) for case in cases}) == 3
    env = gym.make("HetCast-v0", scenario=keys, render_mode="ansi")
    env.reset()
    env.step(schedule_to_action(keys, [1, 2, 2, 0, 0]))
    assert "#1,#2" in env.render().splitlines()[2]
    assert "#2,-" in env.render().splitlines()[3]


@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_the_picture_shows_a_swap(mode):
    def after(action, cached):
        env = HetCastEnv("caching", action_mode="factored", render_mode=mode)
        env.reset(seed=0, options={"cached": [[1, 1, 1], cached]})
        env.step(action)
        return env.render()

    kept, other = after([0] * 5, [0, 1, 0]), after([0] * 5, [1, 0, 0])
    assert not np.array_equal(kept, other)
    assert not np.array_equal(kept, after([0, 0, 0, 2, 1], [1, 0, 0]))


def test_the_text_and_the_picture_show_the_power_factors():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = HetCastEnv("fading", render_mode=mode)
        for factor in (0.4, 2.8):
            env.reset(seed=0, options={"power_factor": [factor, 0.4]})
            frames[mode, factor] = env.render()
    assert "x2.8" in frames["ansi", 2.8]
    assert "x2.8" not in frames["ansi", 0.4]
    assert (frames["rgb_array", 0.4] != frames["rgb_array", 2.8]).any()


def test_a_render_mode_can_be_set_later():
    env = HetCastEnv("tiny")
    env.render_mode = "ansi"
    assert "macro" in env.render()


def test_record_video(tmp_path):
    env = gym.make("HetCast-City-v0", render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"), lambda _: True)
    env.reset(seed=0)
    for _ in range(3):
        env.step(env.action_space.sample())
    env.close()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1000
