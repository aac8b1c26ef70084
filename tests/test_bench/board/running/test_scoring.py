"""Scores stay correct for slow networks, false declarations and policies that tamper."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    TablePolicy,
    hindsight_bound,
    randomized,
    simulate,
    solve,
    ssa,
)
from hetcast_baselines.evaluation import protocol
from hetcast_baselines.internal import Reference
from hetcast_bench import evaluate, leaderboard, load_policy, per_observation
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_gym import InputError, load_scenario
from hetcast_gym.internal import actions_of
from obvious import REFERENCE, keys_of, slow_keys
from obvious_analysis import Declared
from shared_helpers import arrays_in

SHORT = Simulation(8, 400, 100)


def never(queues):
    return np.zeros(queues.shape[:2], dtype=int)


@pytest.fixture
def few_baselines(monkeypatch):
    for name in ("index", "ssa", "greedy", "randomized"):
        monkeypatch.setitem(REGISTRY, name, replace(REGISTRY[name], suits=lambda _: False))


def test_on_a_slow_network_never_sending_is_last(tmp_path, few_baselines, monkeypatch):
    # Explaining the policy's cost would play all its slots again.
    monkeypatch.setattr("hetcast_bench.board.running.details.panel_of", lambda *_: None)
    rows = leaderboard(slow_keys([0.1], 200, 300, 30), tmp_path, policies=[never]).rows
    (row,) = (row for row in rows if row.policy == "never")
    assert (row.settled, row.average_cost) == (True, pytest.approx(200, rel=0.005))
    assert row.burn_in > 200 / 0.1
    assert (rows[0].rank, rows[-1], row.rank) == (1, row, None)


def test_runs_that_were_asked_to_be_short_are_marked_and_not_ranked(
    tmp_path, hetcast, few_baselines
):
    keys, runs = slow_keys([0.01], 200, 3000, 30), Simulation(8, 2000, 100)
    row = leaderboard(keys, tmp_path, policies=[never], simulation=runs).rows[-1]
    assert (row.policy, row.rank, row.settled) == ("never", None, False)
    assert row.average_cost is row.gap is None
    assert "| unsettled | never |" in (tmp_path / "leaderboard.md").read_text()
    load_scenario(keys).save("slow.toml")
    shown = hetcast(
        "evaluate", "slow.toml", "--policy=greedy", "--simulate", "--slots=99", "--json"
    )
    assert (shown["settled"], shown["average_cost"], shown["gap"]) == (False, None, None)


def test_a_neglected_queue_is_followed_until_it_is_full():
    """The neglected queue takes 4,000 slots to reach its limit of 20 requests."""
    keys = slow_keys([1, 0.005], 20, 1, 1)

    def first_only(queues):
        return (queues[:, :, 0] >= 2).astype(int)

    assert simulate(keys, first_only).settled is False
    score = evaluate(keys, first_only)
    assert score.settled
    assert score.average_cost == pytest.approx(
        evaluate(keys, first_only, exact=True).average_cost, 0.005
    )


def test_a_very_rare_content_that_is_never_served_shows_too():
    keys = slow_keys([10, 3e-5], 200, 30, 30)
    result = simulate(keys, lambda queues: (queues[:, :, 0] >= 134).astype(int), Simulation(100))
    assert "content 2 were still piling up" in result.note


@pytest.mark.whole_stationarity_check
def test_a_slow_counter_is_caught_on_a_slow_network():
    calls = itertools.count(1)

    def every_7500th(queues):
        return np.full((len(queues), 1), int(next(calls) % 7500 == 0))

    every_7500th.stationary = True
    score = evaluate(slow_keys([0.01], 200, 10_000, 30), every_7500th, Simulation(2, 10, 0))
    assert not score.exact


def test_a_network_too_slow_to_simulate_is_unsettled(monkeypatch):
    monkeypatch.setattr("hetcast_baselines.evaluation.protocol._LONGEST_RUN", 3000)
    score = evaluate(slow_keys([1e-6], 5, 1e7, 1), "optimal", exact=False)
    assert (score.settled, "slots" in score.note) == (False, True)


class RoundRobin:
    stationary = True

    def __init__(self):
        self.turn = 0

    def __call__(self, queues):
        self.turn += 1
        return np.tile([self.turn % 3 + 1, 0], (len(queues), 1))


class Tiring(RoundRobin):
    def __call__(self, queues):
        self.turn += 1
        return ssa("small")(queues) if self.turn == 900 else np.tile([1, 0], (len(queues), 1))


class Remembering(RoundRobin):
    def __call__(self, queues):
        grown, self.turn = (queues - self.turn).sum(axis=1), queues
        return np.column_stack([grown.argmax(axis=1) + 1, np.zeros(len(queues), int)])

    def reset(self, seed):
        self.turn = 0


class Overriding(TablePolicy):
    def __init__(self):
        super().__init__("small", solve("small").policy.table)
        self.rng = np.random.default_rng(0)

    def __call__(self, queues):
        return super().__call__(queues) * (self.rng.random((len(queues), 1)) < 0.9)


@pytest.mark.parametrize("kind", [RoundRobin, Tiring, Remembering, Overriding])
@pytest.mark.whole_stationarity_check
def test_a_false_claim_to_be_stationary_is_simulated_with_a_note(kind):
    runs = Simulation(8, 1500, 100)
    score, truth = evaluate("small", kind(), runs), simulate("small", kind(), runs)
    assert not score.exact
    assert score.note.startswith("declared stationary, but")
    assert score.average_cost == pytest.approx(truth.average_cost, rel=0.01)


def test_a_function_of_one_observation_is_checked_too():
    turns = iter(range(10**9))
    policy = per_observation("tiny", lambda queues: next(turns) % 2 + 1, stationary=True)
    assert "two answers" in evaluate("tiny", policy, Simulation(2, 50, 0), exact=True).note


def test_spoiling_what_a_policy_is_handed_spoils_no_score(tmp_path):
    unspoilt = ["optimal", "index", "ssa", "randomized"]

    def vandal(queues):
        while unspoilt:
            for array in arrays_in(load_policy("tiny", unspoilt.pop())):
                if array.flags.writeable:
                    array[...] = 0
        queues[...] = 0
        return never(queues)

    thief = "def f(scenario):\n    scenario.network.power[:] /= 9\n"
    (tmp_path / "thief.py").write_text(thief)
    guests = {"vandal": vandal, "thief": f"{tmp_path / 'thief.py'}:f"}
    runs = Simulation(2, 10, 40)
    rows = {
        row.policy: row
        for row in leaderboard("tiny", tmp_path, policies=guests, simulation=runs).rows
    }
    assert (rows["vandal"].average_cost, "read-only" in rows["thief"].error) == (30, True)
    for name in ("optimal", "ssa", "randomized"):
        assert evaluate("tiny", name).average_cost == pytest.approx(REFERENCE["tiny"][name])
    assert evaluate("tiny", "index").average_cost == rows["index"].average_cost


def test_only_randomized_itself_has_the_closed_form():
    class Lazy(type(randomized("tiny"))):
        def __call__(self, queues):
            return never(queues)

    lazy = Lazy(load_scenario(keys_of("tiny")), 0.5, 0.3)
    assert evaluate("tiny", lazy, Simulation(2, 10, 40)).average_cost == 30


def test_the_first_runs_already_fit_the_networks_time_scale():
    """A send is worth its price about every 300 slots."""
    score = evaluate(slow_keys([0.1], 200, 90, 50), "optimal", exact=False)
    assert (score.burn_in, score.slots) == pytest.approx((1500, 7500), rel=0.01)


def test_a_policy_that_lands_below_the_bound_is_played_for_longer(monkeypatch):
    monkeypatch.setattr(protocol, "_LONGEST_RUN", 12_000)
    monkeypatch.setattr(protocol, "reference_for", lambda *_: Reference(1e6, "a faulty bound"))
    score = evaluate("tiny", "ssa", Simulation(runs=2), exact=False)
    assert (score.burn_in, score.settled, score.gap) == (6000, False, None)


def test_a_baseline_with_memory_is_not_tabulated_even_if_asked():
    score = evaluate("tiny", "lwf", Simulation(4, 500, 50), exact=True)
    assert (score.exact, score.gap < 0.05) == (False, True)


def one_or_other(mean_slots):
    keys = {"contents": 2, "popularity": [1, 0], "weight": 1, "queue_limit": 20}
    keys |= {"macro": {"users": 0, "power": 30}}
    keys |= {"small_cells": [{"users": 4, "cache": [1], "power": 1}]}
    return keys | {"shifting": {"mean_slots": mean_slots, "rankings": [[1, 2], [2, 1]]}}


def test_the_printed_bound_applies_to_the_long_run_cost(hetcast):
    load_scenario(one_or_other(1000)).save("flip.toml")
    bound = hetcast("bound", "flip.toml", "--json")
    assert "told" in bound["method"]
    # By hand, the cell's ranking costs 4 + 1 a slot, and the other 10 + 30 / 4: a send in 4 slots.
    assert bound["lower_bound"] == pytest.approx((5 + 17.5) / 2, rel=0.005)


@pytest.mark.parametrize("mean_slots", [1000, 10_000])
def test_a_hindsight_reference_is_that_of_the_scored_slots(mean_slots, monkeypatch):
    keys, longer = one_or_other(mean_slots), Simulation(4, 3000, 2000)
    monkeypatch.setattr(protocol, "_simulations", lambda *_: [longer])
    monkeypatch.setattr("hetcast_baselines.evaluation.hindsight._BUDGET", 500_000)
    score = evaluate(keys, "adaptive", Simulation(4, 500, 0))
    assert score.reference_cost >= hindsight_bound(keys, longer)
    if score.reference == "hindsight bound":
        assert score.reference_cost == hindsight_bound(keys, longer) <= score.average_cost
    else:
        assert mean_slots == 1000 and "told" in score.reference


@pytest.mark.parametrize(("name", "shrinks"), [("index", 20), ("ssa", 2), ("greedy", 1.5)])
def test_bellman_gaps_give_the_exact_cost_with_less_noise(name, shrinks):
    runs, policy = Simulation(32, 2000, 100), load_policy("small", name)
    score, exact = evaluate("small", policy, runs, exact=False), evaluate("small", policy)
    assert score.by_bellman_gaps and min(score.run_costs) >= score.reference_cost
    assert abs(score.average_cost - exact.average_cost) < 2 * score.half_width
    assert score.average_cost == pytest.approx(score.delay_cost + 3 * score.power_cost, rel=2e-3)
    assert shrinks * score.half_width < simulate("small", policy, runs).half_width


def test_a_row_that_drops_requests_is_marked(tmp_path):
    rows = leaderboard("tiny", tmp_path, policies=[never], simulation=Simulation(2, 20, 50)).rows
    assert (
        {row.policy for row in rows if "give a drop_cost" in (row.note or "")}
        == {row.policy for row in rows if row.rank is None}
        == {row.policy for row in rows if row.drop_rate > 0.01}
        >= {"never"}
    )
    assert "| 100.00%! |" in (tmp_path / "leaderboard.md").read_text()


def test_a_macro_station_that_is_priced_out_does_not_make_a_network_slow():
    keys = {"contents": 1, "zipf": 0, "weight": 1, "queue_limit": 100_000}
    keys |= {"macro": {"users": 0, "power": 1e10}}
    score = evaluate(keys | {"small_cells": [{"users": 2, "cache": [1], "power": 1}]}, "greedy")
    assert (score.settled, score.slots, score.average_cost) == (True, 5000, pytest.approx(3))


@pytest.mark.parametrize("mean_slots", [1500, 10_000, 50_000])
def test_a_rare_switch_of_rankings_is_not_taken_for_drift(mean_slots):
    keys = one_or_other(mean_slots) | {"popularity": [0.9, 0.1]}
    result = simulate(keys, load_policy(keys, "index"), Simulation(32, 2500, 200))
    assert result.settled, result.note


def test_a_rule_with_memory_gets_an_interval_three_times_narrower():
    runs, policy = Simulation(64, 500, 100), load_policy("small", "lwf")
    assert (
        3 * evaluate("small", policy, runs).half_width < simulate("small", policy, runs).half_width
    )


def test_declared_probabilities_are_checked():
    class Greedy(Declared):
        def __call__(self, observations):
            return actions_of(self.network, "joint").table[
                self.probabilities(observations).argmax(axis=1)
            ]

    rows = np.tile([0.1, 0.4, 0.3, 0.2], (11**3, 1))
    score = evaluate("tiny", Greedy("tiny", rows), SHORT)
    assert not score.exact
    assert "did not follow its probabilities" in score.note
    for wrong, message in [
        (2 * rows, "sum to 1"),
        (rows[:, :3], "of shape"),
        (rows * np.nan, "sum to 1"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate("tiny", Declared("tiny", wrong))


@pytest.mark.parametrize(
    "call",
    [
        lambda: simulate("tiny", ssa("tiny"), 1000),
        lambda: evaluate("tiny", "ssa", 1000),
        lambda: hindsight_bound("tiny", 1000),
        lambda: leaderboard("tiny", simulation=1000),
    ],
)
def test_a_number_in_place_of_a_simulation_is_refused(call):
    with pytest.raises(InputError, match=r"Simulation\(slots=1000\)"):
        call()
