import itertools
import json
from functools import partial
from importlib.resources import files

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

from hetcast_agents import HetCastVecEnv, NetworksVecEnv, SharedQueuePolicy
from hetcast_agents.common.seeding import seeded
from hetcast_agents.shared.agent import Settings, SharedPPO
from hetcast_agents.shared.outlook import outlook_of
from hetcast_agents.shared.pretrained import fluid
from hetcast_agents.training import stages as training
from hetcast_baselines import Simulation, simulate
from hetcast_bench import evaluate, train
from hetcast_gym import (
    HetCastVectorEnv,
    InputError,
    RateEstimates,
    VectorRateEstimates,
    action_to_schedule,
    load_scenario,
)
from obvious import WIDER, Scripted, keys_of

SHORT = Simulation(4, 600, 300)
SMALL = {"envs": 4, "rollout_slots": 8, "hidden": 4}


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
    # Idling has two spellings, one for each tier.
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


def test_twins_meet_the_same_arrivals_and_others_do_not():
    envs = NetworksVecEnv(["large"], copies=4, twins=2)
    envs.seed(0)
    envs.reset()
    queues = envs.step(np.zeros((4, 4), int))[0]["queues"]
    assert (queues[0] == queues[1]).all() and (queues[2] == queues[3]).all()
    assert (queues[0] != queues[2]).any()


def test_twins_need_no_seed_and_wrong_networks_are_refused():
    envs = NetworksVecEnv(["large"], copies=2, twins=2)
    envs.reset()
    np.testing.assert_equal(*envs.step(np.zeros((2, 4), int))[0]["queues"])
    for wrong in ("large", load_scenario("large"), [], [HetCastVectorEnv(2, "tiny")]):
        with pytest.raises(InputError, match="NetworksVecEnv needs"):
            NetworksVecEnv(wrong)
    envs = NetworksVecEnv(
        [HetCastVectorEnv(1, "tiny", action_mode="factored", max_episode_steps=1)]
    )
    envs.reset()
    with pytest.raises(InputError, match="max_episode_steps"):
        envs.step(np.zeros((1, 3), int))


def test_its_tensors_follow_its_inputs_device():
    """Whatever it made on the default device would be on "meta", and fail."""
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


def test_it_learns_in_a_users_own_script_and_scores_on_any_network(tmp_path):
    env = NetworksVecEnv(["small"], copies=32, scale_rewards=True, levels=True)
    rollouts = {"n_steps": 32, "batch_size": 256, "n_epochs": 2, "gamma": 0.9, "gae_lambda": 0.7}
    model = MaskablePPO(SharedQueuePolicy, env, learning_rate=0.01, seed=0, **rollouts)
    model.policy.actor.tier[-1].bias.data -= 0.7  # The formula alone would leave little to learn.
    before = evaluate("small", model, Simulation(8, 100, 50)).gap
    model.learn(10_240).save(tmp_path / "m")
    loaded = MaskablePPO.load(tmp_path / "m")
    assert evaluate("small", loaded, Simulation(8, 100, 50)).gap < 0.5 * before
    assert evaluate("large", loaded, SHORT).exact is False


def test_the_error_for_a_wrong_env_names_one_that_gives_todays_design():
    with pytest.raises(InputError, match=r'"factored"\), levels=True\)'):
        MaskablePPO(SharedQueuePolicy, RateEstimates(gym.make("HetCast-v0")))


def test_fluid_is_residual_ppo_before_any_training():
    scenario, plan = load_scenario("large"), Simulation(4, 60, 0)
    untrained = training.untrained_policy("residual-ppo", SharedPPO, scenario, 3, {})
    costs = (simulate(scenario, each, plan).run_costs for each in (untrained, fluid(scenario)))
    assert next(costs) == next(costs)


def test_training_mends_a_rule_that_was_set_wrong():
    scenario = load_scenario("small")
    with seeded(0):
        make_env = partial(HetCastVecEnv, scenario=scenario)
        agent = SharedPPO(scenario.network, make_env, Settings(steps=12_288, learning_rate=0.01))
        agent._policy.actor.tier[-1].bias.data -= 0.7  # too fond of the cells
        before = evaluate(scenario, agent.policy(), Simulation(8, 100, 50)).gap
        agent.learn(0, 12_288, 0)
    assert evaluate(scenario, agent.policy(), Simulation(8, 100, 50)).gap < 0.5 * before


def test_it_learns_nothing_from_the_scenarios_law():
    arrivals, states = np.random.default_rng(0).poisson(0.7, (100, 4, 2, 2)), []
    for popularity in ([0.6, 0.4], [0.1, 0.9]):
        scenario = load_scenario(keys_of("tiny", popularity=popularity))
        make_env = partial(HetCastVecEnv, scenario=scenario, traffic=Scripted(arrivals))
        with seeded(0):
            agent = SharedPPO(scenario.network, make_env, Settings(**SMALL))
            first = agent.state(training=False)["network.actor.sharpness"].copy()
            agent.learn(0, 96, 0)
        states.append(agent.state(training=False))
    np.testing.assert_equal(*states)
    assert (states[0]["network.actor.sharpness"] != first).any()


def test_a_run_across_networks_resumes_and_scores_anywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CURVE", Simulation(2, 10, 0))
    monkeypatch.setattr(training, "Simulation", lambda: Simulation(2, 10, 0))
    run = partial(train, "tiny", "ppo", steps=128, settings=SMALL | {"networks": "widest"})
    run(tmp_path / "whole")
    calls, measure = itertools.count(), training._measure

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(training, "_measure", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    assert (
        run(tmp_path / "broken").score.knows == "interaction, costs; copies with the same arrivals"
    )
    np.testing.assert_equal(
        *(dict(np.load(tmp_path / f"{n}/weights.npz")) for n in ("whole", "broken"))
    )
    assert evaluate(WIDER["everything"]["scenario"], tmp_path / "whole", SHORT).gap < 0.2


@pytest.mark.parametrize(
    ("name", "changes", "shared"),
    [
        ("small", {}, False),
        ("large", {}, True),
        ("large", {"policy": "flat"}, False),
        ("large", {"gamma": 0.9}, False),
        ("small", {"policy": "shared"}, True),
    ],
)
def test_which_policy_ppo_takes(name, changes, shared):
    from hetcast_agents.ppo import PPO

    record = training.plan_run("ppo", PPO, load_scenario(name), 0, changes)
    assert (record.settings.get("policy") == "shared") == shared == ("gamma" not in record.settings)


def test_joint_actions_choose_the_flat_policy(hetcast, monkeypatch):
    def tell_the_record(kind, scenario, record, folder):
        raise InputError(f"{record.action_mode}, {record.settings.get('policy', 'flat')}")

    monkeypatch.setattr("hetcast_agents.internal.run_training", tell_the_record)
    command = "train", "large", "--out", "run"
    assert "joint, flat" in hetcast(*command, "--action-mode", "joint", code=2)
    assert "factored, shared" in hetcast(*command, code=2)


def test_a_flat_run_stays_flat(tmp_path):
    record = {"agent": "ppo", "seed": 0, "action_mode": "joint", "settings": {"gamma": 0.95}}
    (tmp_path / "run.json").write_text(json.dumps(record | {"format_version": 1}))
    assert training.as_begun(tmp_path, "ppo", {"steps": 5}) == {"policy": "flat", "steps": 5}
    assert training.as_begun(tmp_path / "new", "ppo", {}) == {}


def test_pretrained_is_small_and_good():
    assert len((files("hetcast_agents.shared") / "pretrained.npz").read_bytes()) < 200_000
    score = evaluate("small", "pretrained", Simulation(8, 200, 100))
    assert (score.exact, score.gap < 0.02) == (False, True)
    swapping = evaluate("caching", "pretrained", Simulation(8, 200, 100))
    assert swapping.fetches > 0 and swapping.average_cost < 8  # the best fixed caches cost 8.86
    assert swapping.gap < 0.6 * evaluate("caching", "fluid", Simulation(8, 200, 100)).gap


def test_the_outlook_of_a_lone_queue_is_the_formula():
    keys = {"contents": 1, "weight": 1, "queue_limit": 50, "arrivals": "poisson"}
    scenario = load_scenario(keys | {"macro": {"rates": [0.5], "power": 100}})
    env = VectorRateEstimates(gym.make_vec("HetCast-v0", 12, scenario=scenario), levels=True)
    seen, waiting = env.reset(seed=0)[0], np.arange(1, 13)
    seen["queues"][:, 0, 0], seen["rates"][:] = waiting, 0.5
    contents = outlook_of(seen).contents[:, 0]
    price, waits = contents["price"][0], np.linspace(1, 40, 4000)[:, np.newaxis]
    cycle = np.sqrt(2 * price / 0.5)
    least = (price * (1 - waits / cycle) ** 2 + waiting * waits).min(axis=0)
    assert price == pytest.approx(100, rel=0.01)  # the air is nearly free
    np.testing.assert_allclose(contents["value"], least, rtol=1e-3)


def test_a_free_send_beside_very_dear_ones_has_a_price():
    keys = keys_of("tiny", macro={"users": 2, "power": [0, 1e9]})
    envs = NetworksVecEnv([keys], levels=True)
    envs.seed(0), envs.reset()
    contents = outlook_of(envs.step(np.zeros((1, 3), int))[0]).contents
    assert (contents["price"] > 0).all() and np.isfinite(contents["value"]).all()


def test_the_first_design_is_not_trained_where_caches_change(tmp_path):
    with pytest.raises(InputError, match="levels"):
        train("caching", "ppo", tmp_path, settings={"policy": "shared", "levels": False})
