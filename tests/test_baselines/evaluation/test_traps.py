"""A score ignores a trap that takes over 1e12 slots to reach, and counts a nearer one."""

import re

import numpy as np
import pytest

from hetcast_baselines import TablePolicy, evaluate_exactly, export_mdp
from hetcast_bench import evaluate, explain
from obvious import slow_keys


def test_a_rule_that_idles_only_when_every_queue_is_full():
    def rule(idles):
        def policy(queues):
            macro = (queues[:, 0].argmax(axis=1) + 1) * (queues[:, 0].max(axis=1) >= 3)
            cell = (queues[:, 1, 0] >= 3) & (macro == 0)
            stuck = idles & (queues.sum(axis=(1, 2)) == 42)
            return np.column_stack([macro, cell]) * ~stuck[:, None]

        policy.stationary = True
        return policy

    sound, trapped = (evaluate("horizon-5", rule(idles)) for idles in (False, True))
    assert trapped.exact and trapped.gap == pytest.approx(sound.gap) == pytest.approx(
        0.028, abs=0.001
    )
    assert explain("horizon-5", rule(True)).gap == pytest.approx(sound.gap)
    assert evaluate_exactly("horizon-5", rule(True)).average_cost == pytest.approx(42)


def served_until_full(limit):
    keys, lengths = slow_keys([0.5], limit, 1, 3), np.arange(limit + 1)
    return keys, TablePolicy(keys, ((lengths >= 2) & (lengths < limit)).astype(int))


@pytest.mark.parametrize("limit", range(9, 17))
def test_the_time_to_reach_a_trap_decides_whether_it_counts(limit):
    keys, policy = served_until_full(limit)
    slots = float(re.search(r"after (\S+) slots", evaluate_exactly(keys, policy).note)[1])
    untrapped = evaluate_exactly(keys, TablePolicy(keys, (np.arange(limit + 1) >= 2).astype(int)))
    expected = untrapped.average_cost if slots > 1e12 else limit
    assert evaluate(keys, policy).average_cost == pytest.approx(expected)
    assert (slots > 1e12) == (limit > 12)


def test_a_near_trap_counts_by_its_chance_beside_one_that_is_never_reached():
    """The first request decides for ever which of two queues is left to fill."""
    keys, (first, second) = slow_keys([0.1, 0.3], 20, 1, 3), np.indices((21, 21))
    table = np.where(first > second, 2 * (second > 0), first > 0)
    table[20, 20] = 0
    mdp, states, actions = export_mdp(keys), np.arange(table.size), table.ravel()
    chain = np.array([each.toarray() for each in mdp.transitions])[actions, states]
    after_a_while = np.linalg.matrix_power(chain, 2**14)[0] @ mdp.costs[states, actions]
    assert evaluate_exactly(keys, TablePolicy(keys, table)).average_cost == pytest.approx(40)
    assert evaluate(keys, TablePolicy(keys, table)).average_cost == pytest.approx(after_a_while)
