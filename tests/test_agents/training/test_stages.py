import json
import multiprocessing
import os
import signal
from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import torch
from agent_helpers import agent_on, trained, weights_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hetcast_agents.training import stages as training
from hetcast_baselines import Evaluation, Simulation
from hetcast_bench import evaluate, train
from hetcast_gym import HetCastVectorEnv, InputError, load_scenario
from obvious import Scripted, keys_of, wait_until
from shared_helpers import interrupt_third_measurement, quick_settings

AGENTS = ["afterstate", "mlp-ppo", "dqn"]


def weights(folder):
    return dict(np.load(folder / "weights.npz"))


@pytest.mark.parametrize(
    ("agent", "steps", "gap"),
    [("afterstate", 20_000, 0.002), ("mlp-ppo", 60_000, 0.01), ("dqn", 20_000, 0.02)],
)
def test_each_agent_learns(tmp_path, agent, steps, gap):
    """For comparison, the baseline `ssa` is 6% above the optimum here, and `greedy` 65%."""
    run = train("small", agent, tmp_path, steps=steps, seed=0, settings=quick_settings(agent))
    assert run.score.exact
    assert 0 <= run.score.gap < gap
    assert evaluate("small", tmp_path).average_cost == run.score.average_cost
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("gap")
    logged = {event.step: event.value for event in board}
    assert logged == pytest.approx({point["steps"]: point["gap"] for point in run.curve})
    assert run.curve[-1]["steps"] == run.steps == steps
    assert json.loads((tmp_path / "run.json").read_text())["versions"]["torch"] == torch.__version__


SMALL_ROLLOUTS = {"envs": 8, "rollout_slots": 8}
SMALL_RUNS = {
    "afterstate": {"steps": 400, "memory": 200},
    "dqn": {"steps": 600, "warm_up": 60, "memory": 200, "target_interval": 100},
    "mlp-ppo": {"steps": 1280, "epochs": 2, **SMALL_ROLLOUTS},
    "apo": {"steps": 1280, **SMALL_ROLLOUTS},
    "set-ppo": {"steps": 1280, **SMALL_ROLLOUTS},
    "differential-q": {"steps": 1280, "envs": 8},
    "model-based": {"steps": 1280, "envs": 8, "plans": 4},
    "threshold-search": {"steps": 1280, "envs": 8},
}


@pytest.fixture
def unmeasured_curves(monkeypatch):
    nothing = Evaluation(0.0, 0.0, 0.0, 0.0, exact=True), 0.0
    monkeypatch.setattr(training, "_measure", lambda *_: nothing)


@pytest.mark.parametrize("agent", SMALL_RUNS)
@pytest.mark.usefixtures("unmeasured_curves", "shared_warm_starts")
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, monkeypatch, agent):
    run, state = partial(train, "tiny", agent, settings=SMALL_RUNS[agent]), torch.get_rng_state()
    whole = run(tmp_path / "whole")
    assert (torch.get_rng_state() == state).all()
    assert ("in a trial during training" in (whole.score.note or "")) == agent.endswith("po")

    calls = interrupt_third_measurement(monkeypatch, training)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    assert evaluate("tiny", tmp_path / "broken").gap >= 0
    stages = len(run(tmp_path / "broken").curve)
    assert next(calls) == stages
    np.testing.assert_equal(weights(tmp_path / "broken"), weights(tmp_path / "whole"))
    loaded = evaluate("tiny", tmp_path / "broken")
    assert (loaded.average_cost, loaded.note) == (whole.score.average_cost, whole.score.note)

    run(tmp_path / "other", seed=1)
    with pytest.raises(AssertionError):
        np.testing.assert_equal(weights(tmp_path / "other"), weights(tmp_path / "whole"))


def test_a_killed_run_resumes_and_a_live_one_is_left_alone(tmp_path):
    run = partial(train, "tiny", "mlp-ppo", tmp_path / "run", steps=20_000)
    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    try:
        wait_until((tmp_path / "run/checkpoint.npz").exists)
        os.kill(process.pid, signal.SIGSTOP)
        with pytest.raises(InputError, match="Another process"):
            run()
    finally:
        process.kill()
        process.join()
    assert not (tmp_path / "run/result.json").exists()
    curve = run().curve
    assert [point["steps"] for point in curve] == [*range(2048, 19_456, 2048), 19_456]


@pytest.mark.parametrize(
    ("agent", "changes"),
    [("afterstate", {}), ("dqn", {"warm_up": 8}), ("residual-ppo", {"rollout_slots": 8})],
)
def test_agents_do_not_read_the_arrival_distribution(agent, changes):
    """The other agents pass a stricter test, in `test_standard_learners.py`."""
    arrivals, states = np.random.default_rng(0).poisson(0.7, (100, 4, 2, 2)), []
    for popularity in ([0.6, 0.4], [0.1, 0.9]):
        scenario, small = keys_of("tiny", popularity=popularity), {"envs": 4, "steps": 96}
        learner = agent_on(scenario, agent, changes | small, traffic=Scripted(arrivals))
        first = deepcopy(weights_of(learner))
        states.append(weights_of(trained(learner)))
    np.testing.assert_equal(*states)
    assert any((first[key] != states[1][key]).any() for key in first if "network" in key)


@pytest.mark.parametrize("agent", ["afterstate", "mlp-ppo", "set-ppo"])
@pytest.mark.usefixtures("shared_warm_starts")
def test_divergence_is_reported(tmp_path, agent):
    with pytest.raises(InputError, match="diverged"):
        train("tiny", agent, tmp_path, settings=SMALL_RUNS[agent] | {"learning_rate": 1e30})


@pytest.mark.parametrize("agent", AGENTS)
@pytest.mark.usefixtures("shared_warm_starts")
def test_no_agent_trains_on_arrivals_that_are_scored(tmp_path, monkeypatch, agent):
    met, reset = [], HetCastVectorEnv.reset

    def watched(env, *, seed=None, options=None):
        met.extend(seed or ())
        return reset(env, seed=seed, options=options)

    monkeypatch.setattr(HetCastVectorEnv, "reset", watched)
    train("tiny", agent, tmp_path, steps=4, seed=Simulation().seed, settings={"envs": 2})
    assert len(set(met)) == len(met) == 2
    for scored in (Simulation(), training._CURVE):
        assert not set(met) & set(scored.run_seeds)


def test_a_runs_result_is_scored_by_the_protocol(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CURVE", Simulation(2, 20, 0))
    too_large_to_solve = keys_of("tiny", queue_limit=200)
    run = train(too_large_to_solve, "set-ppo", tmp_path, steps=64, settings=SMALL_ROLLOUTS)
    assert not run.score.exact
    assert run.score.run_costs == list(evaluate(too_large_to_solve, tmp_path).run_costs)


@pytest.mark.parametrize("scenario", ["caching", "fading"])
@pytest.mark.usefixtures("unmeasured_curves", "brief_final_scores", "rough_baselines")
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
    run = train("horizon-5", "mlp-ppo", tmp_path, steps=128, settings=settings | SMALL_ROLLOUTS)
    assert [point["gap"] for point in run.curve] == pytest.approx([run.score.gap] * 2, rel=0.05)
