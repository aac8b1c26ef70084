"""SB3 models are scored on the inputs that they were trained on."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import (
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from hetcast_agents import HetCastVecEnv, TeamVecEnv
from hetcast_baselines import Simulation, simulate, tabulate
from hetcast_bench import Delegate, evaluate, load_policy
from hetcast_gym import (
    FlatObservation,
    InputError,
    MaskInObservation,
    action_to_schedule,
    load_scenario,
)

KIOSK = load_scenario("caching").replace(contents=2, queue_limit=3)
pytestmark = pytest.mark.usefixtures("most_likely_actions")
SMALL_MODEL = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def cost(policy, scenario=KIOSK):
    return simulate(scenario, load_policy(scenario, policy), Simulation(4, 60, 0)).average_cost


def reloaded(model, tmp_path):
    model.save(tmp_path / "model.zip")
    return type(model).load(tmp_path / "model.zip")


@pytest.mark.parametrize("half", [{"sends": "greedy"}, {"caches": "lru"}])
@pytest.mark.usefixtures("rough_baselines")
def test_a_model_trained_under_delegate(tmp_path, half):
    env = Delegate(gym.make("HetCast-v0", scenario=KIOSK), **half)
    model = MaskablePPO("MultiInputPolicy", env, **SMALL_MODEL).learn(16)
    by_hand = env.policy(
        lambda seen, masks: model.predict(seen, action_masks=masks, deterministic=True)[0]
    )
    assert cost(model) == cost(by_hand)
    with pytest.raises(InputError, match=r"Delegate.*wrap="):
        cost(reloaded(model, tmp_path))


class Scaled(VecEnvWrapper):
    observations = 1

    def reset(self):
        return self.venv.reset() * self.observations

    def step_wait(self):
        seen, rewards, dones, infos = self.venv.step_wait()
        return seen * self.observations, rewards / 10, dones, infos


def test_an_unknown_vector_wrapper_is_refused():
    with pytest.raises(InputError, match=r"what Scaled does.*wrap="):
        cost(PPO("MlpPolicy", Scaled(HetCastVecEnv(2, "tiny"))), "tiny")


def test_a_saved_model_under_flatten_observation_with_changing_caches(tmp_path):
    env = gym.wrappers.FlattenObservation(gym.make("HetCast-v0", scenario=KIOSK))
    model = PPO("MlpPolicy", env, **SMALL_MODEL).learn(16)
    assert cost(reloaded(model, tmp_path)) == cost(model)


def test_flat_observations_take_frame_stacks_and_normalisation():
    env = VecNormalize(VecFrameStack(HetCastVecEnv(2, KIOSK, flat=True), 2))
    policy = load_policy(KIOSK, PPO("MlpPolicy", env, **SMALL_MODEL).learn(32))
    assert not policy.stationary and cost(policy) > 0


def test_a_team_trained_through_supersuit():
    """A fake wrapper imitates SuperSuit: it has the same module name, and hides the inner env."""
    team = TeamVecEnv(2, "tiny")
    hiding = type(
        "SB3VecEnvWrapper", (Scaled,), {"__module__": "supersuit.vector", "unwrapped": None}
    )
    model = PPO("MlpPolicy", hiding(team), **SMALL_MODEL).learn(64)
    hidden = cost(model, "tiny")
    model.set_env(team)
    assert hidden == cost(model, "tiny")


def make():
    return gym.make("hetcast_gym:HetCast-v0")


@pytest.mark.parametrize(
    ("kind", "make_env"),
    [
        ("MlpPolicy", make),
        ("MlpPolicy", lambda: VecNormalize(SubprocVecEnv([make, make], start_method="fork"))),
        ("MlpPolicy", lambda: VecNormalize(HetCastVecEnv(2, flat=True))),
        ("MlpPolicy", lambda: gym.wrappers.FlattenObservation(make())),
        ("MultiInputPolicy", lambda: MaskInObservation(FlatObservation(make()))),
    ],
)
def test_maskable_ppo_trains_and_enters_with_its_masks_and_scaling(kind, make_env):
    model = MaskablePPO(kind, make_env(), n_steps=64, n_epochs=2, seed=0).learn(256)
    assert model.rollout_buffer.action_masks.min() == 0
    env, policy = model.get_env(), load_policy("small", model)
    env.training = False
    env.seed(0)
    seen = env.reset()
    queues = np.zeros((env.num_envs, 2, 3))
    for _ in range(30):
        actions, _ = model.predict(seen, action_masks=get_action_masks(env), deterministic=True)
        assert (policy(queues) == action_to_schedule("small", actions)).all()
        seen, *_ = env.step(actions)
        raw = env.get_original_obs() if isinstance(env, VecNormalize) else seen
        raw = (raw["observation"] if isinstance(raw, dict) else raw).reshape(len(queues), -1)
        queues.reshape(len(queues), -1)[:, : raw.shape[1]] = (
            raw * (10 if raw.shape[1] == 4 else 1)
        ).round()
    env.close()
    assert tabulate("small", policy).table[0, 0, 0, 0] == 0


def test_other_models_enter_and_other_networks_are_refused():
    model = PPO("MlpPolicy", FlatObservation(make()), seed=0)
    assert evaluate("small", model).gap > 0.05
    with pytest.raises(InputError, match="not this network's"):
        evaluate("tiny", model)


def trained(env, kind="MlpPolicy", algorithm=MaskablePPO):
    return algorithm(kind, env, n_steps=64, n_epochs=2, seed=0).learn(128)


class Logarithm(gym.ObservationWrapper):
    def observation(self, observation):
        return np.log1p(observation)


def test_a_loaded_model_needs_its_normaliser(tmp_path):
    def plain():
        return HetCastVecEnv(2, flat=True)

    model = trained(VecNormalize(plain()))
    model.save(tmp_path / "model.zip")
    model.get_env().save(tmp_path / "scaling")
    for env in (None, plain(), VecNormalize(plain())):
        with pytest.raises(InputError, match="VecNormalize"):
            evaluate("small", MaskablePPO.load(tmp_path / "model.zip", env))
    loaded = MaskablePPO.load(
        tmp_path / "model.zip", VecNormalize.load(tmp_path / "scaling", plain())
    )
    assert evaluate("small", loaded).average_cost == evaluate("small", model).average_cost
    with pytest.raises(InputError, match="would run whatever code"):
        evaluate("small", tmp_path / "model.zip")


@pytest.mark.parametrize("wrap", [FlatObservation, Logarithm, gym.wrappers.NormalizeObservation])
def test_without_an_env_the_row_says_what_was_assumed(tmp_path, wrap):
    model = trained(wrap(make()))
    model.save(tmp_path / "model.zip")
    loaded = MaskablePPO.load(tmp_path / "model.zip")
    if wrap is FlatObservation:
        score = evaluate("small", loaded)
        assert score.average_cost == evaluate("small", model).average_cost
        assert "assumed to have observed FlatObservation" in score.note
    else:
        with pytest.raises(InputError, match="has no env"):
            evaluate("small", loaded)


@pytest.mark.parametrize("seed", range(3))
def test_an_off_policy_model_is_not_mistaken_for_a_normalised_one(tmp_path, seed):
    model = DQN("MlpPolicy", make(), learning_starts=10, seed=seed).learn(60)
    model.save(tmp_path / "plain.zip")
    cost = evaluate("small", model).average_cost
    for env in (None, make()):
        assert evaluate("small", DQN.load(tmp_path / "plain.zip", env)).average_cost == cost
    DQN("MlpPolicy", VecNormalize(HetCastVecEnv(4)), seed=seed).learn(60).save(tmp_path / "scaled")
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate("small", DQN.load(tmp_path / "scaled"))
