"""Rank a leaderboard's results by mean cost or regret, and test whether training helped.

A row that is not significantly worse than the row before it is marked `tied_with_previous`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hetcast_baselines import Evaluation
from hetcast_baselines.internal import drops_too_many, half_width
from hetcast_bench.board.results.rows import (
    Row,
    competing_on_regret,
    is_central,
    long_run_cost,
    owes_cost_to_drops,
)
from hetcast_gym.support import Array

_RESOLUTION = 1e-7  # Costs that agree within this relative tolerance count as equal.
# Training counts as an improvement only if it closes this fraction of the untrained agent's gap.
_LEAST_SAVING = 0.02
# Each stream starts in a good state, so using many streams lowers a learner's regret. That saving
# is ignored if it is at most this fraction of the regret.
_NEGLIGIBLE_SAVING = 0.05
_CENTRAL = "its stations see more than their own queues, so it is unranked and shown for comparison"


def ranked(rows: Sequence[Row]) -> list[Row]:
    """Rank the policies' results on one scenario by average cost, lowest first.

    Three kinds of rows follow without a rank: those that drop over 1% of the requests at no cost,
    those that are not in steady state, and those that failed.
    """
    unsettled = [row for row in rows if row.error is None and row.settled is False]
    scored = [row for row in rows if row.error is None and row.settled is not False]
    dropping = sorted(filter(owes_cost_to_drops, scored), key=lambda row: row.drop_rate or 0.0)
    sound = [row for row in scored if not owes_cost_to_drops(row)]
    placed = in_order(sound, lambda row: row.average_cost or 0.0, _beats)
    return placed + dropping + unsettled + [row for row in rows if row.error is not None]


def ranked_as_teams(rows: Sequence[Row]) -> list[Row]:
    """Rank by cost the multi-agent policies that see only local queues. Others follow unranked."""
    central = ranked([row for row in rows if is_central(row)])
    return ranked([row for row in rows if not is_central(row)]) + [
        replace(row, rank=None, tied_with_previous=None).noted(_CENTRAL) for row in central
    ]


def ranked_by_regret(rows: Sequence[Row]) -> list[Row]:
    """Rank rows by mean regret at the end of the step budget.

    Some rows come last, without a rank: those that lead only because each of their many envs
    started in a good state, those that dropped over 1% of the requests at no cost, and those that
    failed.
    """
    counted = [row for row in competing_on_regret(rows) if not owes_cost_to_drops(row)]
    short = [row for row in counted if _owes_rank_to_streams(row, counted)]

    def beats(better: Row, worse: Row) -> bool:
        return is_clearly_behind(worse.final_regrets[:, None], better.final_regrets[:, None])

    rivals = [row for row in counted if row not in short]
    placed = in_order(rivals, lambda row: row.final_regrets.mean(), beats)
    uncounted = [row for row in rows if row not in counted]
    return placed + [_with_short_streams_note(row) for row in short] + uncounted


def _regret_in_one_stream(row: Row) -> float:
    """Estimate the regret that the learner would have had by taking all its steps in one env."""
    saved = np.mean([seed.get("saved_by_streams", 0.0) for seed in row.seeds])
    regret = row.final_regrets.mean()
    return float(regret + saved if saved > _NEGLIGIBLE_SAVING * abs(regret) else regret)


def _owes_rank_to_streams(row: Row, rivals: Sequence[Row]) -> bool:
    """Return whether `row` has less regret than a rival only because of how many envs they used."""
    regret, alone = row.final_regrets.mean(), _regret_in_one_stream(row)
    return any(
        regret < rival.final_regrets.mean() and alone > _regret_in_one_stream(rival)
        for rival in rivals
    )


def _with_short_streams_note(row: Row) -> Row:
    return row.noted(
        f"its {row.streams} streams are too short to compare, so it has no rank. Each stream (env) "
        "starts in a good state left by the reference policy. In one long stream, its regret could "
        f"be about {_regret_in_one_stream(row):,.0f}. Use fewer envs"
    )


def in_order(
    rows: Sequence[Any], score: Callable[[Any], float], beats: Callable[[Any, Any], bool]
) -> list[Any]:
    """Sort rows by `score`, lowest first, and set their `rank` and `tied_with_previous`.

    Only equal scores share a rank. `beats(better, worse)` tests whether a difference is
    significant.
    """
    placed: list[Any] = []
    for place, row in enumerate(sorted(rows, key=score), start=1):
        above = placed[-1] if placed else None
        if above and score(row) - score(above) <= _RESOLUTION * (1 + abs(score(above))):
            placed.append(replace(row, rank=above.rank, tied_with_previous=True))
        else:
            tied = above is not None and not beats(above, row)
            placed.append(replace(row, rank=place, tied_with_previous=tied))
    return placed


def _beats(better: Row, worse: Row) -> bool:
    """Return whether `better` has a significantly lower cost than `worse`.

    Seeds that drop too many requests or never reached steady state are left out of the test.
    """

    def costs(row: Row) -> Array:
        seeds = [seed for seed in row.seeds or [vars(row)] if long_run_cost(seed) < np.inf]
        by_seed = (seed.get("run_costs") or [seed["average_cost"]] for seed in seeds)
        return np.array(np.broadcast_arrays(*by_seed))

    trained = bool(worse.seeds), bool(better.seeds)
    return is_clearly_behind(costs(worse), costs(better), trained=trained)


def is_clearly_behind(
    worse: Array, better: Array, *, trained: Sequence[bool] = (True, True)
) -> bool:
    """Return whether the costs `worse` are significantly higher than `better`, by Student's t-test.

    Both arrays are indexed by `[seed, run]`. At most 5% of equally good pairs are reported as
    different. Runs are paired, since they saw the same arrivals, and seeds are paired if both rows
    have equally many. The intervals of independent sources of noise are added in quadrature, which
    is conservative for small samples.

    `trained` says whether each row comes from training. If such a row has only one seed, its
    variance over seeds is unknown, and the result is False.
    """
    if any(learns and len(row) < 2 for learns, row in zip(trained, (worse, better), strict=True)):
        return False
    by_run = worse.mean(axis=0) - better.mean(axis=0)
    by_seed = [worse.mean(axis=1), better.mean(axis=1)]
    if len(worse) == len(better):
        by_seed = [by_seed[0] - by_seed[1]]
    margin = math.hypot(*map(half_width, [by_run, *by_seed]))
    return bool(by_run.mean() - margin > _RESOLUTION * (1 + abs(better.mean())))


def compared_with_untrained(row: Row, trained: Evaluation, untrained: Evaluation) -> Row:
    """Record in an agent's row its gap before training, and whether training clearly helped."""
    worse, better = (
        np.array([each.run_costs or [each.average_cost]]) for each in (untrained, trained)
    )
    # Exact costs have no noise, so any fall in cost after training is significant. It must
    # therefore also close a minimum fraction of the untrained agent's gap.
    room = untrained.average_cost - (trained.reference_cost or 0)
    is_large = untrained.average_cost - trained.average_cost > _LEAST_SAVING * room
    beats = is_large and is_clearly_behind(worse, better, trained=(False, False))
    # The cost of a policy that drops too many requests is too low to compare with.
    beats = not drops_too_many(trained) and (beats or drops_too_many(untrained))
    row = replace(row, untrained_gap=untrained.gap, beats_untrained=beats)
    note = f"it is not clearly better than untrained (untrained cost: {untrained.average_cost:.6g})"
    return row if beats else row.noted(note)


RANKINGS = {"final": ranked, "learning": ranked_by_regret, "team": ranked_as_teams}
"""The function that ranks one scenario's results, for each track: final, learning and team."""
