import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

from hetcast_agents import NetworksVecEnv, SharedQueuePolicy
from hetcast_agents.common.seeding import seeded
from hetcast_baselines import Simulation, simulate
from hetcast_bench import evaluate, load_policy
from hetcast_gym import (
    InputError,
    RateEstimates,
    action_to_schedule,
    load_scenario,
)
from obvious import WIDER


def policy_for(env):
    with seeded(0):
        policy = SharedQueuePolicy(env.observation_space, env.action_space, lambda _: 0.0)
        for weights in policy.actor.parameters():
            weights.data.normal_(std=0.2)
    policy.actor.sharpness.data[:] = -1.2
    return policy


@pytest.mark.parametrize(
    ("case", "levels"),
    [("everything", False), ("everything", True), ("separate-bands", True), ("caching", True)],
)
def test_an_actions_probability_is_how_often_its_schedule_is_drawn(case, levels):
    scenario = load_scenario(WIDER[case]["scenario"] if case in WIDER else case)
    scenario = scenario.replace(action_mode="factored")
    env = RateEstimates(gym.make("HetCast-v0", scenario=scenario), levels)
    seen, info = env.reset(seed=0, options={"queues": 1 * scenario.network.queues.exists})
    policy, draws = policy_for(env), 8000
    batch = {key: torch.tensor(part).expand(draws, *part.shape) for key, part in seen.items()}
    masks = np.tile(info["action_mask"], (draws, 1))
    with seeded(1), torch.no_grad():
        actions, _, log_probability = policy(batch, action_masks=masks)
        assert torch.allclose(policy.evaluate_actions(batch, actions, masks)[1], log_probability)
    schedules = action_to_schedule(scenario, actions.numpy())
    # Idling can be encoded with either tier, so count each (tier, schedule) pair separately.
    played = np.column_stack([actions[:, 0], schedules])
    _, first, counts = np.unique(played, axis=0, return_index=True, return_counts=True)
    assert len(counts) > 4 and schedules[:, -1].any()
    np.testing.assert_allclose(log_probability.exp()[first], counts / draws, atol=0.02)


@pytest.mark.parametrize(("wider", "others"), [("everything", []), ("chain", ["caching"])])
def test_padding_changes_no_networks_action_or_value(wider, others):
    scenarios = ["tiny", "metro", WIDER[wider]["scenario"], *others]
    together = NetworksVecEnv(scenarios)
    together.seed(0)
    policy, seen = policy_for(together), together.reset()
    alone = [NetworksVecEnv([scenario], levels=bool(others)) for scenario in scenarios]
    for number, env in enumerate(alone):
        env.seed(number)
    own = [(policy_for(env), env.reset()) for env in alone]
    for _ in range(15):
        with torch.no_grad():
            actions, values, _ = policy(
                policy.obs_to_tensor(seen)[0], True, together.action_masks()
            )
            for number, (env, (its_policy, its_seen)) in enumerate(zip(alone, own, strict=True)):
                action, value, _ = its_policy(
                    its_policy.obs_to_tensor(its_seen)[0], True, env.action_masks()
                )
                assert (actions[number, : action.shape[1]] == action[0]).all()
                assert float(value) == pytest.approx(float(values[number]), abs=1e-4)
                own[number] = its_policy, env.step(action.numpy())[0]
        seen = together.step(actions.numpy())[0]


def test_the_policy_creates_tensors_on_the_device_of_its_inputs():
    """A tensor created on the default device would be on "meta" here, and cause an error."""
    envs = NetworksVecEnv([WIDER["everything"]["scenario"]], copies=2)
    policy, seen = policy_for(envs), {k: torch.tensor(part) for k, part in envs.reset().items()}
    with torch.device("meta"):
        actions, _, drawn = policy(seen, action_masks=envs.action_masks())
        _, again, _ = policy.evaluate_actions(seen, actions, envs.action_masks())
    assert torch.allclose(drawn, again)


def test_the_entropy_is_that_of_the_tier():
    env = RateEstimates(gym.make("HetCast-v0", action_mode="factored"))
    seen, _ = env.reset(seed=0, options={"queues": [[1, 0, 0], [2, 0, 0]]})
    policy = policy_for(env)
    batch = {key: torch.tensor(part).expand(20_000, *part.shape) for key, part in seen.items()}
    with seeded(1), torch.no_grad():
        actions = policy(batch)[0]
        entropy = policy.evaluate_actions(batch, actions)[2][0].item()
    tiers = torch.distributions.Bernoulli(actions[:, 0].float().mean())
    assert 0.1 < entropy == pytest.approx(tiers.entropy().item(), abs=0.02)


def test_the_policy_learns_in_a_users_own_script_and_scores_on_any_network(tmp_path):
    env = NetworksVecEnv(["small"], copies=32, scale_rewards=True, levels=True)
    rollouts = {"n_steps": 32, "batch_size": 256, "n_epochs": 2, "gamma": 0.9, "gae_lambda": 0.7}
    model = MaskablePPO(SharedQueuePolicy, env, learning_rate=0.01, seed=0, **rollouts)
    # Bias the policy, since the untrained formula is already nearly optimal.
    model.policy.actor.tier[-1].bias.data -= 0.7
    before = evaluate("small", model, Simulation(64, 60, 20)).gap
    model.learn(10_240).save(tmp_path / "m")
    loaded = MaskablePPO.load(tmp_path / "m")
    after = evaluate("small", loaded, Simulation(64, 60, 20))
    assert after.gap < 0.5 * before and after.exact is False
    assert simulate("large", load_policy("large", loaded), Simulation(2, 10, 0)).power_cost > 0


def test_the_error_for_a_wrong_env_recommends_levels():
    with pytest.raises(InputError, match=r'"factored"\), levels=True\)'):
        MaskablePPO(SharedQueuePolicy, RateEstimates(gym.make("HetCast-v0")))
