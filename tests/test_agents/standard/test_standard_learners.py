"""Tests of the agents that see only observations, masks and rewards, including `set-ppo`."""

import numpy as np
import pytest
from agent_helpers import agent_on, trained, weights_of

from hetcast_baselines import Simulation, simulate, solve
from hetcast_bench import evaluate, train
from hetcast_gym import HetCastVectorEnv, InputError, load_scenario, random_scenario
from obvious import Scripted, keys_of

LEARNERS = [
    "mlp-ppo",
    "set-ppo",
    "apo",
    "differential-q",
    "q-learning",
    "model-based",
    "threshold-search",
]
SMALL_ROLLOUTS = {"envs": 8, "rollout_slots": 8}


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
    agent, runs = agent_on(scenario, name, {"steps": steps}), Simulation(8, 300, 100)
    assert evaluate(scenario, agent.policy(), runs).gap > 2 * most_gap
    assert evaluate(scenario, trained(agent).policy(), runs).gap < most_gap


def test_differential_q_finds_the_optimal_average_reward():
    scenario = load_scenario("tiny")
    agent = trained(agent_on(scenario, "differential-q", {"steps": 128_000}))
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
        changes = (SMALL_ROLLOUTS if name.endswith("po") else {"envs": 8}) | {"steps": 1088}
        changes |= {"plans": 4} if name == "model-based" else {}
        agent = agent_on(played, name, changes, shown, traffic=Scripted(arrivals))
        states.append(weights_of(trained(agent)))
        monkeypatch.setattr(HetCastVectorEnv, "step", with_blank_info)
    np.testing.assert_equal(*states)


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
    changes = SMALL_ROLLOUTS | {"steps": 256}
    agent = trained(agent_on(scenario, name, changes, action_mode="factored"))
    assert all(np.isfinite(array).all() for array in weights_of(agent).values())
    policy, env = agent.policy(), HetCastVectorEnv(16, scenario)
    seen, info = env.reset(seed=0)
    sizes = env.single_action_space.nvec
    for _ in range(10):
        actions = policy.act(seen, info["action_mask"])
        assert np.take_along_axis(info["action_mask"], actions + sizes.cumsum() - sizes, 1).all()
        seen, *_, info = env.step(actions)
    assert np.isfinite(simulate(scenario, policy, Simulation(2, 20, 0)).average_cost)


@pytest.mark.parametrize("name", ["q-learning", "model-based"])
def test_a_table_that_would_not_fit_is_refused_at_once(tmp_path, name):
    with pytest.raises(InputError, match="Use mlp-ppo or set-ppo"):
        train("size-1", name, tmp_path / "never")
    assert not (tmp_path / "never").exists()
