import json
import signal
from functools import partial

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hetcast_agents import HetCastVecEnv
from hetcast_agents.common.agent import overridden
from hetcast_agents.common.seeding import seeded
from hetcast_agents.training import stages as training
from hetcast_baselines import Simulation
from hetcast_bench import evaluate, train
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_gym import HetCastVectorEnv, InputError, load_scenario
from obvious import Scripted, keys_of, wait_until
from shared_helpers import interrupt_third_measurement, quick_settings

AGENTS = ["afterstate", "mlp-ppo", "dqn"]


def weights(folder):
    return dict(np.load(folder / "weights.npz"))


@pytest.mark.parametrize(
    ("agent", "steps", "gap"),
    [("afterstate", 20_000, 0.002), ("mlp-ppo", 60_000, 0.01), ("dqn", 40_000, 0.02)],
)
def test_each_agent_learns(tmp_path, agent, steps, gap):
    """For comparison, the baseline `ssa` is 6% above the optimum here, and `greedy` 65%."""
    run = train("small", agent, tmp_path, steps=steps, seed=0, settings=quick_settings(agent))
    assert run.score.exact
    assert 0 <= run.score.gap < gap
    assert evaluate("small", tmp_path).average_cost == run.score.average_cost
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("gap")
    assert [event.value for event in board] == pytest.approx([point["gap"] for point in run.curve])
    assert run.curve[-1]["steps"] == run.steps == steps
    assert json.loads((tmp_path / "run.json").read_text())["versions"]["torch"] == torch.__version__


@pytest.mark.parametrize("agent", AGENTS)
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, monkeypatch, agent):
    run = partial(train, "tiny", agent, steps=16_384 if agent == "mlp-ppo" else 2000)
    state = torch.get_rng_state()
    run(tmp_path / "whole")
    assert (torch.get_rng_state() == state).all()
    run(tmp_path / "other", seed=1)
    calls = interrupt_third_measurement(monkeypatch, training)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    assert evaluate("tiny", tmp_path / "broken").gap >= 0
    stages = len(run(tmp_path / "broken").curve)
    assert next(calls) == stages
    np.testing.assert_equal(weights(tmp_path / "broken"), weights(tmp_path / "whole"))
    with pytest.raises(AssertionError):
        np.testing.assert_equal(weights(tmp_path / "other"), weights(tmp_path / "whole"))


def test_a_killed_run_resumes_and_a_live_one_is_left_alone(tmp_path, spawn):
    process = spawn("hetcast_bench", "train", "tiny", "--steps", 20_000, "--out", "run")
    wait_until((tmp_path / "run/checkpoint.npz").exists)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(InputError, match="Another process"):
        train("tiny", "mlp-ppo", tmp_path / "run", steps=20_000)
    process.kill()
    process.wait()
    assert not (tmp_path / "run/result.json").exists()
    curve = train("tiny", "mlp-ppo", tmp_path / "run", steps=20_000).curve
    assert [point["steps"] for point in curve] == [4096, 8192, 12_288, 16_384]


@pytest.mark.parametrize("agent", AGENTS)
def test_agents_do_not_read_the_arrival_distribution(agent):
    arrivals = np.random.default_rng(0).poisson(0.7, (100, 50, 2, 2))
    kind, states = REGISTRY[agent].load(), []
    for popularity in ([0.6, 0.4], [0.1, 0.9]):
        scenario = load_scenario(keys_of("tiny", popularity=popularity))
        make_env = partial(HetCastVecEnv, scenario=scenario, traffic=Scripted(arrivals))
        with seeded(0):
            learner = kind(
                scenario.network,
                make_env,
                overridden(kind.defaults(scenario.network), {"envs": 50}),
            )
            learner.learn(0, 2000, 0)
        states.append(learner.state(training=False))
    np.testing.assert_equal(*states)


@pytest.mark.parametrize("agent", ["afterstate", "mlp-ppo"])
def test_divergence_is_reported(tmp_path, agent):
    with pytest.raises(InputError, match="diverged"):
        train("tiny", agent, tmp_path, steps=1000, settings={"learning_rate": 1e30})


@pytest.mark.parametrize("agent", AGENTS)
def test_no_agent_trains_on_arrivals_that_are_scored(tmp_path, monkeypatch, agent):
    met, reset = [], HetCastVectorEnv.reset

    def watched(env, *, seed=None, options=None):
        met.extend(seed or ())
        return reset(env, seed=seed, options=options)

    monkeypatch.setattr(HetCastVectorEnv, "reset", watched)
    train("tiny", agent, tmp_path, steps=200, seed=Simulation().seed, settings={"envs": 2})
    assert len(set(met)) == len(met) == 2
    for scored in (Simulation(), training._CURVE):
        assert not set(met) & set(scored.run_seeds)


def test_a_runs_result_is_scored_by_the_protocol(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CURVE", Simulation(2, 20, 0))
    too_large_to_solve = keys_of("tiny", queue_limit=200)
    run = train(too_large_to_solve, "dqn", tmp_path, steps=2000)
    assert not run.score.exact
    assert run.score.run_costs == list(evaluate(too_large_to_solve, tmp_path).run_costs)


@pytest.mark.parametrize("scenario", ["caching", "fading"])
def test_a_resumed_run_finds_its_caches_and_channels_again(tmp_path, monkeypatch, scenario):
    small = load_scenario(scenario).replace(queue_limit=3, drop_cost=1)
    run = partial(train, small, "set-ppo", steps=320, settings={"envs": 4, "rollout_slots": 16})
    run(tmp_path / "whole")
    interrupt_third_measurement(monkeypatch, training)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    run(tmp_path / "broken")
    np.testing.assert_equal(weights(tmp_path / "broken"), weights(tmp_path / "whole"))


def test_a_sampling_policys_curve_agrees_with_its_score_on_a_slow_network(tmp_path):
    settings = {"learning_rate": 1e-9, "play": "sampled"}
    run = train("horizon-5", "mlp-ppo", tmp_path, steps=8192, settings=settings)
    assert [point["gap"] for point in run.curve] == pytest.approx([run.score.gap] * 2, rel=0.05)
