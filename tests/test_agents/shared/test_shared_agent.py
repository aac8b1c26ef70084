from functools import partial

import numpy as np
import pytest

from hetcast_agents import HetCastVecEnv
from hetcast_agents.common.seeding import seeded
from hetcast_agents.shared.agent import Settings, SharedPPO
from hetcast_agents.training import stages as training
from hetcast_baselines import Simulation
from hetcast_bench import evaluate, train
from hetcast_gym import (
    InputError,
    load_scenario,
)
from obvious import WIDER, Scripted, keys_of
from shared_helpers import interrupt_third_measurement

SHORT = Simulation(4, 600, 300)
SMALL = {"envs": 4, "rollout_slots": 8, "hidden": 4}


def test_training_corrects_a_biased_initial_policy():
    scenario = load_scenario("small")
    with seeded(0):
        make_env = partial(HetCastVecEnv, scenario=scenario)
        agent = SharedPPO(scenario.network, make_env, Settings(steps=12_288, learning_rate=0.01))
        agent._policy.actor.tier[-1].bias.data -= 0.7  # Bias the policy towards the small cells.
        before = evaluate(scenario, agent.policy(), Simulation(8, 100, 50)).gap
        agent.learn(0, 12_288, 0)
    assert evaluate(scenario, agent.policy(), Simulation(8, 100, 50)).gap < 0.5 * before


def test_training_does_not_read_the_arrival_distribution():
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
    monkeypatch.setattr(
        "hetcast_bench.board.running.planning.Simulation", lambda: Simulation(2, 10, 0)
    )
    run = partial(train, "tiny", "residual-ppo", steps=128, settings=SMALL | {"networks": "widest"})
    run(tmp_path / "whole")
    interrupt_third_measurement(monkeypatch, training)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    assert (
        run(tmp_path / "broken").score.knows == "interaction, costs; copies with the same arrivals"
    )
    np.testing.assert_equal(
        *(dict(np.load(tmp_path / f"{n}/weights.npz")) for n in ("whole", "broken"))
    )
    assert (
        evaluate(WIDER["everything"]["scenario"] | {"drop_cost": 0}, tmp_path / "whole", SHORT).gap
        < 0.2
    )


def test_levels_is_no_longer_a_setting(tmp_path):
    with pytest.raises(InputError, match="Unknown setting 'levels'"):
        train("tiny", "residual-ppo", tmp_path, settings={"levels": False})
