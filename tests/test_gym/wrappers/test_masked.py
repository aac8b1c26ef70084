"""`MaskInObservation` and its vector form, in each RL library's convention."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import hetcast_gym
from hetcast_gym import (
    FlatObservation,
    MaskInObservation,
    VectorFlatObservation,
    VectorMaskInObservation,
    VectorRateEstimates,
)

CONVENTIONS = {
    "gymnasium": ("observation", "action_mask", np.int8),
    "tianshou": ("obs", "mask", bool),
    "torchrl": ("observation", "action_mask", bool),
    "rllib": ("observations", "action_mask", np.float32),
}


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_each_convention_has_its_librarys_keys_and_type(convention):
    observation_key, mask_key, dtype = CONVENTIONS[convention]
    env = MaskInObservation(gym.make("HetCast-v0"), convention)
    queues = [[0, 2, 0], [1, 0, 0]]
    for each in (env, gym.make(EnvSpec.from_json(env.spec.to_json()))):
        seen, _ = each.reset(options={"queues": queues})
        assert seen in each.observation_space and set(seen) == {observation_key, mask_key}
        assert seen[observation_key].tolist() == queues
        assert seen[mask_key].dtype == dtype and seen[mask_key].tolist() == [1, 1, 1, 0, 1]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_vector_wrappers_show_what_single_ones_do(mode, convention):
    def single():
        env = gym.make("HetCast-TwoCells-v0", max_episode_steps=5)
        return MaskInObservation(FlatObservation(env), convention)

    native = gym.make_vec("HetCast-TwoCells-v0", 3, max_episode_steps=5, autoreset_mode=mode)
    ours = VectorMaskInObservation(VectorFlatObservation(native), convention)
    theirs = gym.vector.SyncVectorEnv([single] * 3, autoreset_mode=mode)
    assert ours.autoreset_mode is native.autoreset_mode is mode
    assert VectorRateEstimates(native).autoreset_mode is mode
    assert ours.observation_space == theirs.observation_space
    np.testing.assert_equal(ours.reset(seed=4)[0], theirs.reset(seed=4)[0])
    for _ in range(14):
        actions = theirs.action_space.sample()
        mine, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine[:4], expected[:4])
        np.testing.assert_equal(*(list(r[4].get("final_obs", [])) for r in (mine, expected)))


@pytest.mark.parametrize("mode", ["joint", "factored"])
def test_torchrl_masks_the_vector_env(mode):
    torchrl = pytest.importorskip("torchrl.envs")
    options = {"action_mode": mode, "max_episode_steps": 5, "autoreset_mode": "Disabled"}
    envs = gym.make_vec("HetCast-TwoCells-v0", 3, **options)
    masked = hetcast_gym.VectorMaskInObservation(envs, "torchrl")
    env = torchrl.GymWrapper(masked, categorical_action_encoding=True)
    steps = env.append_transform(torchrl.ActionMask()).rollout(40, break_when_any_done=False)
    starts = [0] if mode == "joint" else np.cumsum([0, *envs.single_action_space.nvec[:-1]])
    taken = steps["action"].reshape(3, 40, -1).numpy() + starts
    assert np.take_along_axis(steps["action_mask"].numpy(), taken, 2).all()


def test_an_autoreset_mode_that_torchrl_cannot_read_gives_a_warning():
    with pytest.warns(UserWarning, match='autoreset_mode="Disabled"'):
        hetcast_gym.VectorMaskInObservation(
            gym.make_vec("HetCast-v0", autoreset_mode="SameStep"), "torchrl"
        )
