"""Tests of the agents that see only observations, masks and rewards, including `set-ppo`."""

from functools import partial

import numpy as np
import pytest

from hetcast_agents import HetCastVecEnv
from hetcast_agents.common.agent import overridden
from hetcast_agents.common.seeding import seeded
from hetcast_agents.training import stages
from hetcast_baselines import Evaluation, Simulation, simulate, solve
from hetcast_bench import evaluate, train
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_gym import (
    HetCastVectorEnv,
    InputError,
    load_scenario,
    random_scenario,
)
from obvious import Scripted, keys_of

LEARNERS = ["mlp-ppo", "set-ppo", "differential-q", "q-learning"]
SMALL_ROLLOUTS = {"envs": 8, "rollout_slots": 8}


def agent_on(scenario, name, changes, **keywords):
    kind, make_env = REGISTRY[name].load(), partial(HetCastVecEnv, scenario=scenario, **keywords)
    return kind(scenario.network, make_env, overridden(kind.defaults(scenario.network), changes))


def trained(scenario, name, steps, **keywords):
    with seeded(0):
        agent = agent_on(scenario, name, {"steps": steps}, **keywords)
        agent.learn(0, steps, 0)
    return agent


@pytest.mark.parametrize(
    ("name", "scenario", "steps", "most_gap"),
    [
        ("mlp-ppo", "small", 81_920, 0.03),
        ("set-ppo", "size-2", 102_400, 0.1),
        ("differential-q", "horizon-1", 128_000, 0.05),
        ("q-learning", "horizon-1", 128_000, 0.05),
    ],
)
def test_each_agent_beats_its_untrained_policy(name, scenario, steps, most_gap):
    scenario, plan = load_scenario(scenario), Simulation(8, 300, 100)
    assert evaluate(scenario, trained(scenario, name, steps).policy(), plan).gap < most_gap
    assert evaluate(scenario, agent_on(scenario, name, {}).policy(), plan).gap > 2 * most_gap


def test_differential_q_finds_the_optimal_average_reward():
    scenario = load_scenario("tiny")
    agent = trained(scenario, "differential-q", 128_000)
    assert -agent.average_reward == pytest.approx(solve(scenario).average_cost, rel=0.02)


@pytest.mark.parametrize("name", LEARNERS)
def test_agents_learn_from_observations_masks_and_rewards_alone(name, monkeypatch):
    """Changing the declared rates and powers, and blanking `info`, leaves the weights the same."""
    arrivals, states = np.random.default_rng(0).poisson(0.7, (300, 8, 2, 2)), []
    step = HetCastVectorEnv.step

    def with_blank_info(env, actions):
        *result, info = step(env, actions)
        return *result, {key: part * (key == "action_mask") for key, part in info.items()}

    for popularity, power in [([0.6, 0.4], 4), ([0.1, 0.9], 400)]:
        played = load_scenario(keys_of("tiny", popularity=popularity))
        shown = played.replace(macro={"users": 2, "power": power})
        kind, changes = REGISTRY[name].load(), SMALL_ROLLOUTS if "ppo" in name else {"envs": 8}
        settings = overridden(kind.defaults(shown.network), changes | {"steps": 2176})
        make_env = partial(HetCastVecEnv, scenario=played, traffic=Scripted(arrivals))
        with seeded(0):
            agent = kind(shown.network, make_env, settings)
            agent.learn(0, 2176, 0)
        states.append(agent.state(training=False))
        monkeypatch.setattr(HetCastVectorEnv, "step", with_blank_info)
    np.testing.assert_equal(*states)


@pytest.mark.parametrize("name", LEARNERS[:3])
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, monkeypatch, name):
    settings = {"envs": 8} | (SMALL_ROLLOUTS if "ppo" in name else {})
    run, measured = partial(train, "tiny", name, steps=1280, settings=settings), []

    def measure(scenario, policy):
        measured.append(policy)
        if len(measured) == 13:
            raise KeyboardInterrupt
        return Evaluation(0.0, 0.0, 0.0, 0.0, exact=True), 0.0

    monkeypatch.setattr(stages, "_measure", measure)
    monkeypatch.setattr(
        "hetcast_bench.board.running.planning.Simulation", partial(Simulation, 2, 50, 0)
    )
    whole = run(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    run(tmp_path / "broken")
    np.testing.assert_equal(
        *(dict(np.load(tmp_path / each / "weights.npz")) for each in ("whole", "broken"))
    )
    loaded = evaluate("tiny", tmp_path / "broken", Simulation(2, 50, 0))
    assert (loaded.average_cost, loaded.note) == (whole.score.average_cost, whole.score.note)
    assert ("in a trial during training" in (loaded.note or "")) == ("ppo" in name)


FEATURES = {
    "no cells": {"cells": 0},
    "channels and interference": {"channels": 2, "cell_channels": 2, "interference": 2},
    "separate bands and swaps": {"shared_band": False, "fetch_cost": 2, "churn": (20, 20)},
    "empty caches": {"cache_share": 0},
    "no requests": {"load": 0},
}


@pytest.mark.parametrize("name", LEARNERS[:2])
@pytest.mark.parametrize("features", FEATURES.values(), ids=FEATURES)
def test_the_neural_learners_take_every_feature_and_keep_to_the_masks(name, features):
    scenario = random_scenario(1, **{"cells": 3, "contents": 6, "cache_share": 0.5} | features)
    with seeded(0):
        agent = agent_on(scenario, name, SMALL_ROLLOUTS | {"steps": 256}, action_mode="factored")
        agent.learn(0, 256, 0)
    assert all(np.isfinite(array).all() for array in agent.state(training=True).values())
    policy, env = agent.policy(), HetCastVectorEnv(16, scenario)
    seen, info = env.reset(seed=0)
    sizes = env.single_action_space.nvec
    for _ in range(10):
        actions = policy.act(seen, info["action_mask"])
        assert np.take_along_axis(info["action_mask"], actions + sizes.cumsum() - sizes, 1).all()
        seen, *_, info = env.step(actions)
    assert np.isfinite(simulate(scenario, policy, Simulation(2, 20, 0)).average_cost)


def test_a_table_that_would_not_fit_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="Use mlp-ppo or set-ppo"):
        train("size-1", "q-learning", tmp_path / "never")
    assert not (tmp_path / "never").exists()
