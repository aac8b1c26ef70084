import itertools
from dataclasses import replace

import numpy as np
import pytest

from hetcast_baselines import Evaluation
from hetcast_baselines.evaluation.tally import half_width
from hetcast_baselines.internal import Reference
from hetcast_bench.board.results.ranks import ranked
from hetcast_bench.board.results.rows import as_seed, merged, row_of

OPTIMUM = Reference(10, "optimum")


def row(name, seeds, unsettled=()):
    """Build a row from each seed's run costs. A seed with a single run has an exact cost."""
    results = []
    for seed, runs in enumerate(np.atleast_1d(runs) for runs in seeds):
        cost, exact = float(runs.mean()), len(runs) == 1
        metrics = Evaluation(
            cost, cost, 0, 0, exact, half_width(runs), () if exact else tuple(runs)
        )
        evaluation = replace(metrics, settled=seed not in unsettled)
        one = row_of("s", name, OPTIMUM.measure(evaluation))
        results.append(as_seed(one, seed) if len(seeds) > 1 else one)
    return merged(results)


def ranks(board):
    return {each.policy: each.rank for each in ranked([row(*entry) for entry in board.items()])}


def random_board(rng):
    shared = rng.normal(0, 2, rng.choice([4, 32]))

    def seed(level):
        if rng.random() < 0.2:
            return np.array([level])
        return level + shared + rng.normal(0, rng.choice([0.1, 1, 5]), len(shared))

    return {
        name: [
            seed(100 + rng.exponential(rng.choice([1, 5]))) for _ in range(rng.choice([1, 2, 3, 5]))
        ]
        for name in "abcde"
    }


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_worsening_a_seed_never_improves_its_agents_rank(first):
    fell = 0
    for rng in map(np.random.default_rng, range(first, first + 60)):
        board = random_board(rng)
        before, chosen = ranks(board)["a"], rng.integers(len(board["a"]))
        runs = board["a"][chosen]
        which = rng.random(len(runs)) < rng.choice([0.1, 1])
        board["a"][chosen] = runs + which * rng.choice([0.3, 3, 1000])
        assert ranks(board)["a"] >= before
        fell += ranks(board)["a"] > before
    assert fell


def ties(board):
    placed = ranked([row(*entry) for entry in board.items()])
    return [each.policy for each in placed if each.tied_with_previous]


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_ranks_follow_cost_and_a_row_that_is_clearly_worse_is_no_tie(first):
    pairs = 0
    for board in map(random_board, map(np.random.default_rng, range(first, first + 60))):
        board["e"] = [runs + 40 for runs in board["e"]]
        rows = ranked([row(*entry) for entry in board.items()])
        assert [each.rank for each in rows] == [1, 2, 3, 4, 5]
        for better, worse in itertools.pairwise(rows):
            assert better.average_cost < worse.average_cost
            seeds = [board[each.policy] for each in (better, worse)]
            runs = [runs for each in seeds for runs in each]
            noise = sum(half_width([runs.mean() for runs in each]) for each in seeds)
            noise += 2 * max(map(half_width, runs))
            levels = [np.mean([runs.mean() for runs in each]) for each in seeds]
            if levels[1] - levels[0] > noise:
                assert not worse.tied_with_previous
                pairs += 1
    assert pairs > 10


def test_a_noisy_row_is_ranked_by_its_mean_cost():
    mostly_optimal = np.array([10] * 29 + [124] * 3)
    board = {"optimal": [10], "again": [10], "lazy": [mostly_optimal], "greedy": [11]}
    assert ranks(board) == {"optimal": 1, "again": 1, "greedy": 3, "lazy": 4}


def test_runs_pair_up_and_seeds_on_both_sides_make_a_tie():
    noise = np.array([-5.0, 0, 5, 0])
    first = {"a": [100 + noise], "c": [200]}
    assert ties(first | {"b": [101 + noise]}) == []
    assert ties(first | {"b": [101 - noise]}) == ["b"]
    assert ties(first | {"b": [cost + noise for cost in (98, 101, 104)]}) == ["b"]
    assert ties(first | {"b": [cost + noise for cost in (99.9, 101, 104)]}) == ["b"]
    assert ties(first | {"b": [cost + noise for cost in (103, 104, 105)]}) == []


def test_an_unsettled_seed_counts_as_the_worst():
    costs = [[20, 21], [30, 31], [40, 41]]
    assert row("a", costs, unsettled=[0]).average_cost == 40.5
    (mostly,) = ranked([row("a", costs, unsettled=[0, 1])])
    assert (mostly.rank, mostly.settled) == (None, False)


def test_a_cost_below_the_bound_is_hidden_and_unranked():
    impossible, within_noise = (
        ranked([row("a", [runs])])[0] for runs in ([8, 8.1, 8.2], [9, 10.5])
    )
    assert (impossible.rank, impossible.average_cost, impossible.gap) == (None, None, None)
    assert (within_noise.rank, within_noise.average_cost) == (1, 9.75)
