import numpy as np
import pytest

from hetcast_baselines import TablePolicy, evaluate_exactly, greedy, solve
from hetcast_baselines.exact.acceleration import Acceleration
from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.resolvent import Resolvent
from hetcast_gym import load_scenario
from obvious import Obvious, keys_of, random_keys, slow_keys
from obvious_fading import ObviousFading, station_keys


@pytest.fixture
def no_patience(monkeypatch):
    """Hand every iteration to the linear solver after its first sweep."""
    monkeypatch.setattr(
        Acceleration, "after_sweep", lambda self, _: vars(self).update(too_slow=True)
    )


@pytest.mark.parametrize("seed", range(14))
def test_the_resolvent_against_a_dense_inverse(seed):
    keys, obvious = random_keys(seed) | {"macro": {"users": 2, "power": 1}}, Obvious
    if seed in (3, 4, 5, 6):
        keys, obvious = station_keys(seed), ObviousFading
    model, transitions = any_model(load_scenario(keys), 1), obvious(keys).explicit()[0]
    rng, states = np.random.default_rng(seed), np.arange(model.states)
    table = rng.integers(len(transitions), size=len(states)) * (rng.random(len(states)) < 0.3)
    inverse = np.linalg.inv(np.eye(len(states)) - 0.999 * transitions[table, states])
    service = Decisions(model, table.astype(np.uint8)).service
    resolvent, given = Resolvent(model, states, service), rng.random(len(states))
    assert np.ptp(resolvent.ahead(given, 0.001, 1e-10) - inverse @ given) < 1e-6
    np.testing.assert_allclose(resolvent.occupancy(given, 0.001, 1e-10), given @ inverse, rtol=1e-6)


def test_a_slow_network_takes_few_iterations():
    keys = slow_keys([0.004, 0.007], 150, 5000, 20)
    solution = solve(keys)
    assert (solution.average_cost, solution.iterations < 30) == (pytest.approx(64.7101565), True)
    assert evaluate_exactly(keys, solution.policy).average_cost == pytest.approx(64.7101565)
    assert evaluate_exactly(keys, greedy(keys)).average_cost == pytest.approx(300)


@pytest.mark.parametrize("seed", range(30))
def test_using_the_resolvent_at_once_changes_no_answer(seed, no_patience):
    keys, rng = random_keys(seed, most_states=150), np.random.default_rng(seed)
    obvious = Obvious(keys)
    assert solve(keys).average_cost == pytest.approx(obvious.optimum(), abs=1e-6)
    table = rng.integers(len(obvious.actions), size=len(obvious.states))
    table *= rng.random(len(table)) < rng.random()
    policy = TablePolicy(keys, table.reshape([obvious.limit + 1] * len(obvious.queues)))
    delay = obvious.long_run(table) @ np.sum(obvious.states, axis=1)
    assert evaluate_exactly(keys, policy).delay_cost == pytest.approx(delay, abs=1e-6)


def test_a_resolvent_step_keeps_the_probability_of_each_closed_class(no_patience):
    """The first request decides which content is served for ever; the other's queue fills."""
    keys = keys_of("periodic", contents=2, zipf=None, popularity=[0.7, 0.3], queue_limit=2)
    table, obvious = np.array([[0, 1, 1], [2, 0, 1], [2, 2, 0]]), Obvious(keys)
    powers = [obvious.power(obvious.actions[action]) for action in table.ravel()]
    costs = np.sum(obvious.states, axis=1) + keys["weight"] * np.array(powers)
    result = evaluate_exactly(keys, TablePolicy(keys, table))
    assert result.average_cost == pytest.approx(obvious.long_run(table.ravel()) @ costs, abs=1e-8)
