"""`FlatObservation`, alone and combined with other wrappers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import hetcast_gym
from hetcast_gym import (
    FlatObservation,
    HetCastEnv,
    HetCastVectorEnv,
    InputError,
    MaskInObservation,
)
from hetcast_gym.internal import rows_of
from obvious_fading import REFERENCE

FADING = REFERENCE["two-cells-fade"]["scenario"]
LIMITS = REFERENCE["limit-by-queue"]["scenario"]


def idle(env, slots=30):
    action = np.zeros(env.action_space.shape, int)
    return np.array([env.step(action)[0] for _ in range(slots)])


def trajectory(env, seed, slots=30):
    seen = [env.reset(seed=seed)[0]]
    return seen + [env.step(slot % 3)[0] for slot in range(slots)]


def test_a_flat_observation_with_its_mask():
    env = MaskInObservation(FlatObservation(gym.make("HetCast-v0")))
    seen, _ = env.reset(options={"queues": [[0, 5, 0], [10, 0, 0]]})
    assert seen["observation"].tolist() == [0, 0.5, 0, 1]
    assert seen["action_mask"].tolist() == [1, 1, 1, 0, 1]
    assert seen in env.observation_space
    assert gym.make(env.spec).observation_space == env.observation_space


@pytest.mark.parametrize(
    "inner",
    [
        wrappers.NormalizeObservation,
        lambda env: wrappers.RescaleObservation(env, np.float32(-50), np.float32(50)),
        lambda env: wrappers.FrameStackObservation(env, 2),
    ],
)
def test_a_flat_observation_stays_in_its_space_over_other_wrappers(inner):
    env = hetcast_gym.FlatObservation(inner(gym.make("HetCast-v0")))
    env.reset(seed=0)
    assert all(seen in env.observation_space for seen in idle(env))
    with pytest.raises(InputError, match="needs the plain queue matrix"):
        hetcast_gym.RateEstimates(inner(gym.make("HetCast-v0")))


@pytest.mark.parametrize("inner", ["MaskInObservation", "RateEstimates", "FlatObservation"])
def test_flattening_a_changed_observation_raises_and_names_the_fix(inner):
    for prefix, env in [("", gym.make("HetCast-v0")), ("Vector", gym.make_vec("HetCast-v0", 2))]:
        wrapped = getattr(hetcast_gym, prefix + inner)(env)
        with pytest.raises(InputError, match="wrap it first"):
            getattr(hetcast_gym, prefix + "FlatObservation")(wrapped)


def test_wrappers_show_the_fading_and_scale_each_queue_by_its_own_limit():
    assert hetcast_gym.flat_observation(LIMITS, [[7, 3], [2, 0]]).tolist() == [1, 1, 0.5]
    assert HetCastEnv(LIMITS).observation_space.high[0].tolist() == [7, 3]
    options = {"queues": [[3, 0], [0, 0], [0, 3]], "power_factor": [3, 1, 1]}
    flat = hetcast_gym.FlatObservation(HetCastEnv(FADING)).reset(options=options)[0]
    assert flat.tolist() == pytest.approx([1, 0, 0, 1, 1, 1 / 3, 1 / 3])
    for name in ("FlatObservation", "MaskInObservation", "RateEstimates"):
        single = getattr(hetcast_gym, name)(HetCastEnv(FADING))
        vector = getattr(hetcast_gym, f"Vector{name}")(HetCastVectorEnv(2, FADING))
        vector.reset(seed=1)
        for slot, seen in enumerate(trajectory(single, 1)[1:]):
            assert seen in single.observation_space
            np.testing.assert_equal(rows_of(vector.step(np.full(2, slot % 3))[0], 0), seen)


@pytest.mark.parametrize(("name", "missing"), [("caching", "cached"), ("fading", "power_factor")])
@pytest.mark.parametrize("function", [hetcast_gym.flat_observation, hetcast_gym.action_masks])
def test_the_caches_and_the_channel_are_never_invented(name, missing, function):
    for given in (np.zeros((2, 3)), {"queues": np.zeros((4, 2, 3))}):
        with pytest.raises(hetcast_gym.InputError, match=f"has no {missing}"):
            function(name, given)
