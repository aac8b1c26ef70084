"""What other RL libraries ask of the envs: masks in their own form, vector wrappers, specs."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import hetcast_gym
from hetcast_gym import (
    FlatObservation,
    InputError,
    MaskInObservation,
    VectorFlatObservation,
    VectorMaskInObservation,
    VectorRateEstimates,
    load_scenario,
)
from hetcast_gym.internal import IDS

CONVENTIONS = {
    "gymnasium": ("observation", "action_mask", np.int8),
    "tianshou": ("obs", "mask", bool),
    "torchrl": ("observation", "action_mask", bool),
    "rllib": ("observations", "action_mask", np.float32),
}


def chosen_entries(space, action):
    sizes = np.atleast_1d(space.nvec if hasattr(space, "nvec") else space.n)
    return sizes.cumsum() - sizes + action


@pytest.mark.parametrize("env_id", IDS)
def test_the_action_space_samples_under_the_envs_own_mask(env_id):
    env, envs = gym.make(env_id), gym.make_vec(env_id, 3)
    (_, info), (_, infos) = env.reset(seed=0), envs.reset(seed=0)
    for _ in range(20):
        action = env.action_space.sample(mask=info["action_mask"])
        actions = envs.action_space.sample(mask=infos["action_mask"])
        assert action in env.action_space and actions in envs.action_space
        for mask, each in [
            (info["action_mask"], action),
            *zip(infos["action_mask"], actions, strict=True),
        ]:
            assert mask[chosen_entries(env.action_space, each)].all()
        info, infos = env.step(action)[-1], envs.step(actions)[-1]


def test_a_masked_sample_is_uniform_and_tuples_of_masks_still_work():
    space = gym.make("HetCast-v0", action_mode="factored").action_space
    space.seed(0)
    parts = [1, 1], [1, 0, 1, 1], [1, 0]
    samples = np.array([space.sample(mask=np.int8(np.concatenate(parts))) for _ in range(3000)])
    assert np.bincount(samples[:, 1]) / 3000 == pytest.approx([1 / 3, 0, 1 / 3, 1 / 3], abs=0.03)
    assert not samples[:, 2].any()
    assert space.sample(mask=tuple(map(np.int8, ([0, 1], [0, 0, 1, 0], [1, 0])))).tolist() == [
        1,
        2,
        0,
    ]
    assert space == gym.spaces.MultiDiscrete([2, 4, 2])
    with pytest.raises(InputError, match="3 entries, not 8"):
        space.sample(mask=np.ones(3, np.int8))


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


def test_wrappers_say_what_is_wrong():
    with pytest.raises(InputError, match="tianshou"):
        MaskInObservation(gym.make("HetCast-v0"), "tianshu")
    with pytest.raises(InputError, match="without Vector"):
        VectorFlatObservation(gym.make("HetCast-v0"))
    with pytest.raises(InputError, match="plain queue matrix"):
        VectorFlatObservation(VectorFlatObservation(gym.make_vec("HetCast-v0", 2)))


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


@pytest.mark.parametrize("name", ["large", "city", "dense", "shifting"])
def test_a_batch_of_several_blocks_matches_single_envs_when_queues_overflow(name):
    scenario = load_scenario(name).replace(queue_limit=3)
    envs, watched = gym.make_vec("HetCast-v0", 300, scenario=scenario), [0, 63, 64, 257, 299]
    singles = {b: gym.make("HetCast-v0", scenario=scenario) for b in watched}
    envs.reset(seed=5)
    for b, env in singles.items():
        env.reset(seed=5 + b)
    for _ in range(12):
        actions = envs.action_space.sample()
        queues, rewards, _, _, infos = envs.step(actions)
        for b, env in singles.items():
            seen, reward, _, _, info = env.step(actions[b])
            mine = queues[b], rewards[b], {key: infos[key][b] for key in info}
            np.testing.assert_equal(mine, (seen, reward, info))
    assert infos["dropped"].all()
    assert queues.flags.c_contiguous and infos["action_mask"].flags.c_contiguous
