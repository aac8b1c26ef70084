"""A model is scored as it plays in its own env, or is refused."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.utils import get_action_masks
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecNormalize,
)

from hetcast_agents.common.seeding import seeded
from hetcast_baselines import Simulation, simulate
from hetcast_bench import Delegate, evaluate, leaderboard, load_policy
from hetcast_gym import (
    FlatObservation,
    InputError,
    MaskInObservation,
    RateEstimates,
    load_scenario,
)

pytestmark = pytest.mark.usefixtures("most_likely_actions")
RUNS = Simulation(3, 80, 0)
KIOSK = load_scenario("caching").replace(contents=2, queue_limit=3)


def make(scenario="small"):
    return gym.make("hetcast_gym:HetCast-v0", scenario=scenario)


def vector(env):
    return DummyVecEnv([lambda: env])


def lively(env, algorithm=MaskablePPO):
    """A briefly trained model, whose actions depend strongly on what it sees."""
    kind = "MultiInput" if isinstance(env.observation_space, gym.spaces.Dict) else "Mlp"
    kind += "LstmPolicy" if algorithm is RecurrentPPO else "Policy"
    model = algorithm(kind, env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    with seeded(1):
        for weights in model.policy.parameters():
            weights.data.normal_(std=0.5)
    return model


def cost_in_its_env(model, runs=RUNS):
    """Play the model's own env with the arrivals of the last run, and return the cost per slot."""
    env, costs = model.get_env(), []
    real = env.unwrapped.envs[0].unwrapped
    step = real.step
    real.step = lambda action: (result := step(action), costs.append(-result[1])) and result
    env.training = False
    env.env_method("set_wrapper_attr", "update_running_mean", False)
    env.seed(runs.run_seeds[-1])
    seen, state = env.reset(), None
    while len(costs) < runs.slots:
        masks = {"action_masks": get_action_masks(env)} if type(model) is MaskablePPO else {}
        actions, state = model.predict(seen, state, deterministic=True, **masks)
        seen, *_ = env.step(actions)
    return np.mean(costs[: runs.slots])


def scored(model, scenario="small", runs=RUNS, **keywords):
    return simulate(scenario, load_policy(scenario, model, **keywords), runs).run_costs[-1]


class Logarithm(gym.ObservationWrapper):
    def observation(self, observation):
        return np.log1p(observation)


class Tenth(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 10


class RarelyIdles(gym.ActionWrapper):
    def action(self, action):
        return 0 if self.unwrapped.action_masks().all() and action == 1 else action


class Repeats(gym.Wrapper):
    """Repeats an action for as many slots as its number, so that the runs fall out of step."""

    def step(self, action):
        for _ in range(action):
            self.env.step(action)
        return self.env.step(action)


def macro_only(env):
    return ActionMasker(env, lambda env: np.arange(env.action_space.n) < 4)


KNOWN = [
    gym.wrappers.NormalizeObservation,
    lambda env: gym.wrappers.NormalizeObservation(Tenth(FlatObservation(env))),
    lambda env: gym.wrappers.FlattenObservation(MaskInObservation(env)),
    RateEstimates,
    lambda env: VecNormalize(vector(RateEstimates(env, levels=True))),
    lambda env: VecNormalize(vector(env), norm_obs=False),
    lambda env: VecFrameStack(vector(FlatObservation(env)), 3),
]
UNKNOWN = {
    "ActionMasker": macro_only,
    "RarelyIdles": RarelyIdles,
    "Repeats": Repeats,
    "Logarithm": Logarithm,
    "FrameStackObservation": partial(gym.wrappers.FrameStackObservation, stack_size=2),
    "TimeAwareObservation": gym.wrappers.TimeAwareObservation,
    "DelayObservation": partial(gym.wrappers.DelayObservation, delay=1),
    "VecFrameStack": lambda env: VecFrameStack(vector(env), 2),
}


@pytest.mark.parametrize("wrap", KNOWN)
def test_a_known_wrapper_needs_no_help(wrap):
    model = lively(wrap(make()))
    assert scored(model) == pytest.approx(cost_in_its_env(model))
    assert "assumed" not in (evaluate("small", model, RUNS).note or "")


def test_rate_estimates_show_the_costs_of_the_network_that_is_scored():
    model, costlier = lively(RateEstimates(make())), load_scenario("small").replace(weight=0.1)
    assert scored(model, costlier) == scored(model, costlier, wrap=RateEstimates)


@pytest.mark.parametrize("wrap", [lambda env: env, FlatObservation, RateEstimates])
def test_a_model_may_ignore_fading_but_cannot_do_without_it(wrap):
    channel = {"power_factor": [0.5, 1.5], "probabilities": [0.5, 0.5]}
    faded, model = load_scenario("small").replace(fading=channel), lively(wrap(make()))
    delays = [simulate(s, load_policy(s, model), RUNS).delay_cost for s in ("small", faded)]
    assert delays[0] == delays[1]
    with pytest.raises(InputError, match="trained to observe fading"):
        evaluate("small", MaskablePPO("MlpPolicy", FlatObservation(make(faded))))


@pytest.mark.parametrize("name", UNKNOWN)
def test_any_other_wrapper_is_refused_until_it_is_given(name):
    model = lively(UNKNOWN[name](make()))
    with pytest.raises(InputError, match=f"{name}.*wrap="):
        evaluate("small", model)
    assert scored(model, wrap=UNKNOWN[name]) == pytest.approx(cost_in_its_env(model))


def test_real_wrappers_are_reset_when_an_episode_ends():
    runs, wrap = Simulation(2, 1100, 0), gym.wrappers.TimeAwareObservation
    model = lively(wrap(make()), PPO)
    assert scored(model, runs=runs, wrap=wrap) == pytest.approx(cost_in_its_env(model, runs))


@pytest.mark.parametrize("given", [False, True])
def test_a_recurrent_model_keeps_its_state(given):
    model = lively(FlatObservation(make()), RecurrentPPO)
    cost = scored(model, wrap=FlatObservation if given else None)
    assert cost == pytest.approx(cost_in_its_env(model))
    assert not evaluate("small", model, RUNS).exact


@pytest.mark.parametrize("given", [False, True])
def test_rate_estimates_under_a_delegate_with_changing_caches(given):
    def wrap(env):
        return Delegate(RateEstimates(env), sends="greedy")

    model = lively(wrap(make(KIOSK)))
    cost = scored(model, KIOSK, wrap=wrap if given else None)
    assert cost == pytest.approx(cost_in_its_env(model))


def test_a_given_normaliser_is_frozen_and_must_have_its_statistics(tmp_path):
    model = lively(VecNormalize(vector(make())))
    model.get_env().save(tmp_path / "scaling")
    model.save(tmp_path / "model")
    loaded = MaskablePPO.load(tmp_path / "model")
    cost = scored(loaded, wrap=lambda env: VecNormalize.load(tmp_path / "scaling", vector(env)))
    assert cost == pytest.approx(cost_in_its_env(model))
    with pytest.raises(InputError, match="lacks the statistics"):
        scored(loaded, wrap=lambda env: VecNormalize(vector(env)))
    for each in (model, loaded):
        with pytest.raises(InputError, match="which wrap leaves out"):
            scored(each, wrap=lambda env: env)


@pytest.mark.parametrize(
    "wrap", [RateEstimates, lambda env: VecNormalize(vector(env), norm_obs=False)]
)
def test_a_zip_without_an_env_plays_as_the_model_did(wrap, tmp_path):
    model = lively(wrap(make()))
    model.save(tmp_path / "model")
    assert scored(MaskablePPO.load(tmp_path / "model")) == pytest.approx(cost_in_its_env(model))


@pytest.mark.parametrize("seed", range(8))
def test_a_normalised_dqn_zip_is_never_scored_on_raw_queues(seed, tmp_path):
    env = VecNormalize(vector(FlatObservation(make("tiny"))))
    DQN("MlpPolicy", env, seed=seed).learn(40).save(tmp_path / "model")
    with pytest.raises(InputError, match=r"VecNormalize.*wrap="):
        evaluate("tiny", DQN.load(tmp_path / "model"))


def test_an_unknown_wrapper_in_another_process_is_refused():
    env = SubprocVecEnv([lambda: gym.wrappers.StickyAction(make(), 0.01)], start_method="fork")
    with pytest.raises(InputError, match=r"another process.*wrap="):
        evaluate("small", PPO("MlpPolicy", env))
    env.close()


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda env: make(), "must return the env that it is given"),
        (lambda env: None, "must return the env that it is given"),
        (FlatObservation, "wrap gives the spaces"),
        ("flat", "must be a function"),
    ],
)
def test_a_wrong_wrap_is_refused(wrap, cause):
    with pytest.raises(InputError, match=cause):
        evaluate("small", PPO("MlpPolicy", make()), wrap=wrap)


def test_wrap_is_for_models_alone():
    with pytest.raises(InputError, match="wrap is for an SB3 model"):
        evaluate("small", "greedy", wrap=FlatObservation)


def test_a_model_brings_its_wrap_to_a_board(tmp_path):
    model = lively(macro_only(make()))
    model.wrap = macro_only
    (row,) = leaderboard("small", tmp_path, policies=[model], baselines=[], simulation=RUNS).rows
    assert (row.error, row.cell_share) == (None, 0)
