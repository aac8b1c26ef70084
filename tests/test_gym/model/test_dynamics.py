"""Steps and masks, compared with the slow reference models in `tests/obvious*.py`."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_gym import (
    HetCastEnv,
    action_to_schedule,
    load_scenario,
    schedule_to_action,
)
from hetcast_gym.internal import actions_of
from obvious import Obvious, Scripted, random_keys, wider_keys
from obvious_caching import ObviousCaching, caching_keys
from obvious_fading import ObviousFading, station_keys


@pytest.mark.parametrize("mode", ["joint", "factored"])
@pytest.mark.parametrize("seed", range(20))
def test_steps_and_masks_follow_the_paper(seed, mode):
    keys = random_keys(seed, most_states=10**9)
    obvious, rng = Obvious(keys), np.random.default_rng(seed)
    state = (0,) * len(obvious.queues)
    arrivals = rng.poisson(0.5, (60, 1, *obvious.matrix(state).shape))
    scenario = load_scenario(keys)
    env = gym.make("HetCast-v0", scenario=scenario, action_mode=mode, traffic=Scripted(arrivals))
    env.action_space.seed(seed)
    _, info = env.reset()
    for slot in arrivals:
        allowed = [obvious.allowed(state, action) for action in obvious.actions]
        if mode == "joint":
            assert info["action_mask"].tolist() == allowed
        else:
            parts = np.split(info["action_mask"], env.action_space.nvec.cumsum()[:-1])
            encoded = schedule_to_action(scenario, obvious.actions, mode)
            assert [all(p[k] for p, k in zip(parts, a, strict=True)) for a in encoded] == allowed
        action = env.action_space.sample()  # Masked actions are also carried out and paid for.
        schedule = tuple(action_to_schedule(scenario, action, mode))
        assert schedule in obvious.actions
        observation, reward, terminated, _, info = env.step(action)
        assert reward == pytest.approx(-obvious.cost(state, schedule))
        assert info["delay_cost"] == sum(state)
        assert info["power_cost"] == pytest.approx(obvious.power(schedule))
        assert info["served"] == sum(state) - sum(obvious.after(state, schedule))
        state, dropped = obvious.step(state, schedule, slot[0])
        assert (observation == obvious.matrix(state)).all()
        assert (info["dropped"], terminated) == (dropped, False)


@pytest.mark.parametrize("mode", ["joint", "factored"])
@pytest.mark.parametrize("seed", range(16))
def test_steps_and_masks_with_channels_interference_and_bands(seed, mode):
    keys = wider_keys(seed, 10**5)
    obvious = Obvious(keys)
    state = (0,) * len(obvious.queues)
    arrivals = np.random.default_rng(seed).poisson(0.3, (30, 1, *obvious.matrix(state).shape))
    scenario = load_scenario(keys)
    env = gym.make("HetCast-v0", scenario=scenario, action_mode=mode, traffic=Scripted(arrivals))
    env.action_space.seed(seed)
    encoded = schedule_to_action(scenario, obvious.actions, mode).reshape(len(obvious.actions), -1)
    starts = np.cumsum([0, *getattr(env.action_space, "nvec", [0])[:-1]])
    _, info = env.reset()
    for slot in arrivals:
        allowed = info["action_mask"][starts + encoded].all(axis=1)
        assert allowed.tolist() == [obvious.allowed(state, action) for action in obvious.actions]
        action = env.action_space.sample()
        schedule = tuple(action_to_schedule(scenario, action, mode))
        assert obvious.feasible(schedule)
        observation, reward, _, _, info = env.step(action)
        assert reward == pytest.approx(-obvious.cost(state, schedule))
        assert info["served"] == sum(state) - sum(obvious.after(state, schedule))
        state, _ = obvious.step(state, schedule, slot[0])
        assert (observation == obvious.matrix(state)).all()


@pytest.mark.parametrize("mode", ["joint", "factored"])
@pytest.mark.parametrize("seed", range(12))
def test_steps_with_changing_caches(seed, mode):
    keys = caching_keys(seed, 10**7)
    obvious, network = ObviousCaching(keys), load_scenario(keys).network
    arrivals = np.random.default_rng(seed).poisson(0.4, (80, 1, *network.shape))
    env = HetCastEnv(keys, action_mode=mode, traffic=Scripted(arrivals))
    env.reset(seed=0)
    env.action_space.seed(seed)
    lengths, caches, channels = (0,) * network.queue_count, obvious.first, len(network.station_of)
    for slot in arrivals:
        action = env.action_space.sample()
        asked = actions_of(network, mode).decode_one(action)[0].tolist()
        if mode == "factored":  # A send of an uncached content must not block other stations.
            for k, n in enumerate(network.station_of):
                action[1 + k] *= n == 0 or action[1 + k] in caches[n - 1]
            idled = actions_of(network, mode).decode_one(action)[0].tolist()
            asked[:channels] = idled[:channels]
        sends = [
            m * (n == 0 or m in caches[n - 1])
            for n, m in zip(network.station_of, asked, strict=False)
        ]
        following = obvious.swapped(caches, *np.reshape(asked[channels:], (2, -1)).tolist())
        seen, reward, _, _, info = env.step(action)
        assert obvious.queues.feasible(sends)
        assert -reward == pytest.approx(obvious.cost(lengths, caches, sends, following))
        assert info["fetches"] == sum(a != b for a, b in zip(caches, following, strict=True))
        lengths, caches = obvious.queues.step(lengths, sends, slot[0])[0], following
        np.testing.assert_equal(seen["queues"], obvious.queues.matrix(lengths))
        np.testing.assert_equal(seen["cached"], obvious.cached(caches))
        assert seen in env.observation_space


@pytest.mark.parametrize("seed", range(14))
def test_steps_with_fading_pmf_arrivals_and_per_queue_limits(seed):
    keys = station_keys(seed)
    obvious, env = ObviousFading(keys), HetCastEnv(keys)
    transitions, costs = obvious.explicit()

    def number(seen):
        parts = (
            seen if isinstance(seen, dict) else {"queues": seen, "power_factor": [1] * len(seen)}
        )
        pairs = zip(obvious.fading, parts["power_factor"], strict=True)
        channels = tuple(np.abs(np.subtract(own["power_factor"], f)).argmin() for own, f in pairs)
        return states[channels, tuple(parts["queues"][n, m - 1] for n, m in obvious.queues)]

    states = {state: k for k, state in enumerate(obvious.states)}
    env.action_space.seed(seed)
    state = number(env.reset(seed=seed)[0])
    for _ in range(100):
        seen, reward, *_ = env.step(action := env.action_space.sample())
        assert seen in env.observation_space
        assert -reward == pytest.approx(costs[state, action])
        assert transitions[action, state, state := number(seen)] > 0


def test_a_slots_sends_use_the_caches_from_before_its_swap():
    env = HetCastEnv(
        "caching", action_mode="factored", traffic=Scripted(np.zeros((2, 1, 2, 3), int))
    )
    env.reset(options={"queues": [[0, 0, 0], [0, 3, 0]]})
    _, reward, _, _, info = env.step([0, 0, 2, 2, 1])
    assert (reward, info["served"], info["fetches"]) == (-3 - 2, 0, 1)
    assert env.step([0, 0, 2, 0, 0])[4]["served"] == 3
