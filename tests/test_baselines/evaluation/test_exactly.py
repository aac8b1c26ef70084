"""Exact evaluation, against matrix powers and closed forms."""

import numpy as np
import pytest

from hetcast_baselines import (
    TablePolicy,
    evaluate_exactly,
    greedy,
    randomized,
)
from obvious import Obvious, keys_of, random_keys


@pytest.mark.parametrize("seed", range(30))
def test_arbitrary_tables_against_matrix_powers(seed):
    keys = random_keys(seed, most_states=150)
    obvious, rng = Obvious(keys), np.random.default_rng(seed)
    table = rng.integers(len(obvious.actions), size=len(obvious.states))
    table *= rng.random(len(table)) < rng.random()
    share = obvious.long_run(table)
    result = evaluate_exactly(
        keys, TablePolicy(keys, table.reshape([obvious.limit + 1] * len(obvious.queues)))
    )
    assert result.delay_cost == pytest.approx(share @ np.sum(obvious.states, axis=1), abs=1e-6)
    assert result.power_cost == pytest.approx(
        share @ [obvious.power(obvious.actions[a]) for a in table], abs=1e-6
    )
    by_macro = [obvious.actions[a][0] > 0 for a in table]
    by_cells = [any(obvious.actions[a][1:]) for a in table]
    assert (result.macro_share, result.cell_share) == pytest.approx(
        (share @ by_macro, share @ by_cells), abs=1e-6
    )


def test_two_closed_classes_are_weighted_by_the_probability_of_reaching_them():
    """The first request decides which content is served for ever; the other's queue fills."""
    keys = keys_of("periodic", contents=2, zipf=None, popularity=[0.7, 0.3], queue_limit=2)
    table = np.array([[0, 1, 1], [2, 0, 1], [2, 2, 0]])
    obvious = Obvious(keys)
    share = obvious.long_run(table.ravel())
    assert share.reshape(3, 3)[2].sum() > 0.1 < share.reshape(3, 3)[:, 2].sum()
    result = evaluate_exactly(keys, TablePolicy(keys, table))
    assert result.delay_cost == pytest.approx(share @ np.sum(obvious.states, axis=1))


def test_a_queue_that_fills_very_slowly_still_counts():
    keys = keys_of("tiny", popularity=[1 - 1e-6, 1e-6], queue_limit=3, weight=5)
    assert evaluate_exactly(keys, greedy(keys)).average_cost == pytest.approx(9, abs=1e-6)


def test_all_idle_counts_only_queues_with_traffic():
    result = evaluate_exactly(
        keys_of("queue-without-traffic"), lambda q: np.zeros((len(q), 2), int)
    )
    assert (result.average_cost, result.drop_rate) == pytest.approx((12, 1))


def test_randomized_is_exact_at_any_size():
    assert evaluate_exactly("large", randomized("large")).average_cost == pytest.approx(
        1090.209, abs=5e-4
    )
    assert evaluate_exactly("city", randomized("city")).average_cost == pytest.approx(
        40_516.34, abs=5e-3
    )
