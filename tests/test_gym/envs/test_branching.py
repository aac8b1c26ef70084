"""Giving an env different future arrivals, with `branch` or by setting `np_random`."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from hetcast_gym import HetCastEnv, InputError
from obvious import Scripted

ONE_OR_OTHER = {
    "contents": 2,
    "popularity": [1, 0],
    "weight": 1,
    "queue_limit": 9999,
    "arrivals": "poisson",
    "macro": {"users": 5, "power": 1},
    "shifting": {"mean_slots": 1e9, "rankings": [[1, 2], [2, 1]]},
}


def idle(env, slots=30):
    action = np.zeros(env.action_space.shape, int)
    return np.array([env.step(action)[0] for _ in range(slots)])


class Drifting:
    def start(self, rngs):
        self.rngs, self.hidden = rngs, rngs[0].integers(2)

    def draw(self):
        return np.array([[np.eye(2, dtype=int)[self.hidden] * r.poisson(5)] for r in self.rngs])


def with_generator(env, seed):
    other = pickle.loads(pickle.dumps(env))
    other.np_random = np.random.default_rng(seed)
    return other


@pytest.mark.parametrize("branch", [with_generator, HetCastEnv.branch])
@pytest.mark.parametrize("traffic", [None, Drifting()])
@pytest.mark.parametrize("arrivals", ["poisson", "binomial"])
def test_a_branch_has_the_same_state_and_another_future(branch, traffic, arrivals):
    keys = ONE_OR_OTHER | {"arrivals": arrivals, "popularity": [0.9, 0.1]}
    for seed in range(6):
        env = HetCastEnv(keys, traffic=traffic)
        env.reset(seed=seed)
        so_far, untouched = idle(env)[-1], copy.deepcopy(env)
        first, again, second = (idle(branch(env, each)) - so_far for each in (1, 1, 2))
        assert (first == again).all() and (first != second).any()
        assert first.min() >= 0 and first[-1].argmax() == second[-1].argmax() == so_far.argmax()
        assert (idle(env) == idle(untouched)).all()


@pytest.mark.parametrize("env_id", ["HetCast-Large-v0", "HetCast-Shifting-v0"])
@pytest.mark.parametrize("count", [None, 1, 3])
def test_setting_the_generator_changes_future_arrivals(env_id, count):
    env = gym.make_vec(env_id, count) if count else gym.make(env_id)
    env.reset(seed=0)
    idle(env, 1)
    first, again, second = (idle(with_generator(env, seed), 3) for seed in (1, 1, 2))
    assert (first == again).all() and (first != second).any() and (first != idle(env, 3)).any()


def test_a_later_seed_overrides_an_assigned_generator_for_its_own_env():
    env, alone = gym.make_vec("HetCast-Large-v0", 2), gym.make("HetCast-Large-v0")
    env.reset(seed=0), alone.reset(seed=7)
    futures = []
    for each in (with_generator(env, 1), with_generator(env, 2)):
        each.reset(seed=[7, None])
        futures.append(idle(each, 3))
    assert (np.array(futures)[:, :, 0] == idle(alone, 3)).all()
    assert (futures[0][:, 1] != futures[1][:, 1]).any()


def test_reading_the_generator_changes_no_future():
    futures = []
    for read in (False, True):
        env = gym.make_vec("HetCast-Large-v0", 2)
        env.reset(seed=[1, 2])
        assert not read or env.np_random
        futures.append(idle(env, 3))
    np.testing.assert_equal(*futures)


def test_branching_raises_if_the_traffic_does_not_keep_its_generators():
    env = HetCastEnv("tiny", traffic=Scripted(np.ones((5, 1, 2, 2), int)))
    env.reset()
    with pytest.raises(InputError, match="cannot be given another future"):
        env.branch()
