"""Action masks, from an env and from the standalone functions."""

import gymnasium as gym
import numpy as np
import pytest

import hetcast_gym
from hetcast_gym import (
    InputError,
    VectorFlatObservation,
)


def test_masks_allow_only_what_the_caches_do():
    env = gym.make("HetCast-Caching-v0", action_mode="factored")
    start = {"queues": [[0, 0, 0], [1, 2, 0]], "cached": [[1, 1, 1], [0, 1, 0]]}
    mask = env.reset(options=start)[1]["action_mask"]
    tier, macro, cell, fetch, evict = [1, 1], [1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [1, 0, 1, 0]
    assert mask.tolist() == tier + macro + cell + fetch + evict
    joint = gym.make("HetCast-Caching-v0")
    assert joint.reset(options=start)[1]["action_mask"].sum() == 4 * 3  # 4 sends times 3 swaps


@pytest.mark.parametrize("env_id", ["HetCast-TwoCells-v0", "HetCast-Dense-v0"])
def test_functions_give_the_envs_masks_and_flat_observations(env_id):
    plain = gym.make_vec(env_id, 4)
    flat = VectorFlatObservation(gym.make_vec(env_id, 4))
    plain.reset(seed=0), flat.reset(seed=0)
    actions = plain.action_space.sample()
    (queues, *_, info), seen = plain.step(actions), flat.step(actions)[0]
    for rows in (slice(None), 2):
        masks = hetcast_gym.action_masks(env_id, queues[rows])
        np.testing.assert_array_equal(masks, info["action_mask"][rows], strict=True)
        vectors = hetcast_gym.flat_observation(env_id, queues[rows].tolist())
        np.testing.assert_array_equal(vectors, seen[rows], strict=True)
    for function in (hetcast_gym.action_masks, hetcast_gym.flat_observation):
        for wrong in (queues[:, 1:], -1 - queues, [[1], [1, 2]]):
            with pytest.raises(InputError, match="queues must"):
                function(env_id, wrong)
