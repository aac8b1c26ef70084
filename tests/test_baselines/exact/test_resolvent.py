import numpy as np
import pytest

from hetcast_baselines import (
    TablePolicy,
    evaluate_exactly,
    export_mdp,
    greedy,
    solve,
)
from hetcast_baselines.exact import iteration, solver
from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.decisions import FixedService
from hetcast_baselines.exact.resolvent import Resolvent
from hetcast_gym import load_scenario
from obvious import Obvious, keys_of, random_keys, slow_keys
from obvious_fading import ObviousFading, station_keys


@pytest.mark.parametrize("seed", [3, 4, 5, 6])
def test_the_resolvent_solves_the_linear_system_under_fading(seed):
    scenario, rng = load_scenario(station_keys(seed)), np.random.default_rng(seed)
    model, transitions = any_model(scenario, 1), ObviousFading(station_keys(seed)).explicit()[0]
    table = rng.integers(len(transitions), size=model.states) * (rng.random(model.states) < 0.2)
    system = np.eye(model.states) - 0.999 * transitions[table, np.arange(model.states)]
    resolvent = Resolvent(model, FixedService(model.afterstates(table)))
    given = rng.random(model.states)
    np.testing.assert_allclose(resolvent.ahead(given, 0.001), np.linalg.solve(system, given), 1e-3)
    np.testing.assert_allclose(
        resolvent.occupancy(given, 0.001), np.linalg.solve(system.T, given), 1e-6
    )


def test_a_slow_network_takes_few_iterations():
    keys = slow_keys([0.004, 0.007], 150, 5000, 20)
    solution = solve(keys)
    assert (solution.average_cost, solution.iterations < 30) == (pytest.approx(64.7101565), True)
    assert evaluate_exactly(keys, solution.policy).average_cost == pytest.approx(64.7101565)
    assert evaluate_exactly(keys, greedy(keys)).average_cost == pytest.approx(300)


@pytest.mark.parametrize("seed", range(12))
def test_the_resolvent_against_a_dense_inverse(seed):
    scenario = load_scenario(random_keys(seed) | {"macro": {"users": 2, "power": 1}})
    model, mdp, rng = any_model(scenario, 1), export_mdp(scenario), np.random.default_rng(seed)
    table = rng.integers(len(model.costs), size=model.states) * (rng.random(model.states) < 0.3)
    chain = np.array([mdp.transitions[a][s].toarray()[0] for s, a in enumerate(table)])
    inverse = np.linalg.inv(np.eye(model.states) - 0.999 * chain)
    resolvent = Resolvent(model, FixedService(model.afterstates(table)))
    given = rng.random(model.states)
    np.testing.assert_allclose(resolvent.ahead(given, 0.001), inverse @ given, rtol=1e-3)
    np.testing.assert_allclose(resolvent.occupancy(given, 0.001), given @ inverse, rtol=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_using_the_resolvent_at_once_changes_no_answer(seed, monkeypatch):
    monkeypatch.setattr(iteration, "SLOW_SWEEPS", 1)
    monkeypatch.setattr(solver, "SLOW_SWEEPS", 1)
    keys, rng = random_keys(seed, most_states=150), np.random.default_rng(seed)
    obvious = Obvious(keys)
    assert solve(keys).average_cost == pytest.approx(obvious.optimum(), abs=1e-6)
    table = rng.integers(len(obvious.actions), size=len(obvious.states))
    table *= rng.random(len(table)) < rng.random()
    policy = TablePolicy(keys, table.reshape([obvious.limit + 1] * len(obvious.queues)))
    delay = obvious.long_run(table) @ np.sum(obvious.states, axis=1)
    assert evaluate_exactly(keys, policy).delay_cost == pytest.approx(delay, abs=1e-6)


def test_a_resolvent_step_keeps_the_probability_of_each_closed_class(monkeypatch):
    """The first request decides which content is served for ever; the other's queue fills."""
    monkeypatch.setattr(iteration, "SLOW_SWEEPS", 1)
    keys = keys_of("periodic", contents=2, zipf=None, popularity=[0.7, 0.3], queue_limit=2)
    table, obvious = np.array([[0, 1, 1], [2, 0, 1], [2, 2, 0]]), Obvious(keys)
    powers = [obvious.power(obvious.actions[action]) for action in table.ravel()]
    costs = np.sum(obvious.states, axis=1) + keys["weight"] * np.array(powers)
    result = evaluate_exactly(keys, TablePolicy(keys, table))
    assert result.average_cost == pytest.approx(obvious.long_run(table.ravel()) @ costs, abs=1e-8)
