import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from hetcast_baselines import solve
from hetcast_gym import (
    FlatObservation,
    InputError,
    MaskInObservation,
    action_to_schedule,
    load_scenario,
    schedule_to_action,
)
from hetcast_gym.scenario.builtin import IDS
from obvious import LAWS, REFERENCE, Obvious, Scripted, keys_of, random_keys


@pytest.mark.parametrize("mode", ["joint", "factored"])
@pytest.mark.parametrize("seed", range(20))
def test_steps_and_masks_follow_the_paper(seed, mode):
    keys = random_keys(seed, most_states=10**9)
    obvious, rng = Obvious(keys), np.random.default_rng(seed)
    state = (0,) * len(obvious.queues)
    arrivals = rng.poisson(0.5, (60, 1, *obvious.matrix(state).shape))
    env = gym.make("HetCast-v0", scenario=keys, action_mode=mode, traffic=Scripted(arrivals))
    env.action_space.seed(seed)
    _, info = env.reset()
    for slot in arrivals:
        allowed = [obvious.allowed(state, action) for action in obvious.actions]
        if mode == "joint":
            assert info["action_mask"].tolist() == allowed
        else:
            parts = np.split(info["action_mask"], env.action_space.nvec.cumsum()[:-1])
            encoded = schedule_to_action(keys, obvious.actions, mode)
            assert [all(p[k] for p, k in zip(parts, a, strict=True)) for a in encoded] == allowed
        action = env.action_space.sample()  # masked ones too: they are carried out and paid for
        schedule = tuple(action_to_schedule(keys, action, mode))
        assert schedule in obvious.actions
        observation, reward, terminated, _, info = env.step(action)
        assert reward == pytest.approx(-obvious.cost(state, schedule))
        assert info["delay_cost"] == sum(state)
        assert info["power_cost"] == pytest.approx(obvious.power(schedule))
        assert info["served"] == sum(state) - sum(obvious.after(state, schedule))
        state, dropped = obvious.step(state, schedule, slot[0])
        assert (observation == obvious.matrix(state)).all()
        assert (info["dropped"], terminated) == (dropped, False)


@pytest.mark.parametrize("seed", range(10))
def test_actions_are_numbered_as_the_contract_says(seed):
    keys = random_keys(seed, most_states=10**9)
    actions = Obvious(keys).actions
    assert action_to_schedule(keys, np.arange(len(actions))).tolist() == list(map(list, actions))
    assert [schedule_to_action(keys, action) for action in actions] == list(range(len(actions)))


@pytest.mark.parametrize("distribution", LAWS)
def test_stepping_under_the_optimal_policy_gives_the_optimum(distribution):
    case = "table2-b" if distribution == "multinomial" else distribution
    env = gym.make("HetCast-v0", scenario=keys_of(case), max_episode_steps=-1)
    table, cached = solve(keys_of(case)).policy.table, env.unwrapped.scenario.network.cached
    means = []
    for seed in range(20):
        queues, rewards = env.reset(seed=seed)[0], []
        for _ in range(3000):
            queues, reward, *_ = env.step(table[tuple(queues[cached].astype(int))])
            rewards.append(reward)
        means.append(-np.mean(rewards[100:]))
    low, high = stats.ttest_1samp(means, 0).confidence_interval()
    assert low < REFERENCE[case]["optimal"] < high < low * 1.01


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_is_silent(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)


def test_the_task_only_truncates_and_info_keeps_its_types():
    env = gym.make("HetCast-v0")
    _, first = env.reset(seed=0)
    steps = [env.step(0) for _ in range(1000)]
    assert [step[2:4] for step in steps] == [(False, False)] * 999 + [(False, True)]
    assert {k: type(v) for k, v in first.items()} == {k: type(v) for k, v in steps[-1][4].items()}
    assert first["action_mask"].dtype == np.int8


@pytest.mark.parametrize("env_id", ["HetCast-Large-v0", "HetCast-Shifting-v0"])
def test_a_seed_fixes_the_arrivals_whatever_the_actions(env_id):
    def arrived(seed, action_seed):
        env = gym.make(env_id)
        env.action_space.seed(action_seed)
        env.reset(seed=seed)
        before, counts = np.zeros(20), []
        for _ in range(15):
            action = env.action_space.sample()
            queues = env.step(action)[0][0]
            kept = np.arange(1, 21) != action_to_schedule("large", action)[0]
            counts.append((queues - before * kept).tolist())
            before = queues
        return counts

    assert arrived(3, 0) == arrived(3, 1) != arrived(4, 0)


@pytest.mark.parametrize("action", [5, -1, 1.5, "1", [1, 0], None, 2**70])
def test_actions_outside_the_space_raise(action):
    env = gym.make("HetCast-v0").unwrapped
    env.reset()
    with pytest.raises(InputError, match="outside"):
        env.step(action)


def test_reset_takes_queues_and_checks_them():
    env = gym.make("HetCast-v0")
    queues = np.array([[1, 2, 3], [4, 0, 0]])
    assert (env.reset(options={"queues": queues})[0] == queues).all()
    assert env.step(1)[1] == -(10 + 3 * 4)
    assert queues[0, 0] == 1
    for bad in (queues + 1, queues * 3, queues / 2, -queues, queues[0]):
        with pytest.raises(InputError, match="queues must"):
            env.reset(options={"queues": bad})


def test_too_many_joint_actions_point_to_the_factored_mode():
    with pytest.raises(InputError, match='action_mode="factored"'):
        gym.make("HetCast-City-v0", action_mode="joint")


def test_a_fresh_factored_policy_tries_both_tiers():
    space = gym.make("HetCast-City-v0").action_space
    space.seed(0)
    schedules = action_to_schedule("city", [space.sample() for _ in range(400)])
    assert 0.4 < (schedules[:, 0] > 0).mean() < 0.6
    assert 0.4 < schedules[:, 1:].any(axis=1).mean() < 0.6


def test_wrappers():
    env = MaskInObservation(FlatObservation(gym.make("HetCast-v0")))
    seen, _ = env.reset(options={"queues": [[0, 5, 0], [10, 0, 0]]})
    assert seen["observation"].tolist() == [0, 0.5, 0, 1]
    assert seen["action_mask"].tolist() == [1, 1, 1, 0, 1]
    assert seen in env.observation_space
    assert gym.make(env.spec).observation_space == env.observation_space


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, num_envs=3, **k)])
@pytest.mark.parametrize("env_id", ["HetCast-v0", "HetCast-City-v0", "HetCast-Shifting-v0"])
def test_copies_go_on_alike_and_apart(env_id, make, clone):
    env = make(env_id, render_mode="rgb_array")
    env.reset(seed=1)
    actions = [env.action_space.sample() for _ in range(20)]
    env.step(actions[0])
    env.render()
    twin = clone(env)
    np.testing.assert_equal([env.step(a) for a in actions], [twin.step(a) for a in actions])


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


def test_record_video(tmp_path):
    env = gym.make("HetCast-City-v0", render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"), lambda _: True)
    env.reset(seed=0)
    for _ in range(3):
        env.step(env.action_space.sample())
    env.close()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1000
