"""Ranks: a row's is 1 plus the number of rows that are clearly better.

Every figure that says whether a row is beaten rises with each of its own costs. So no seed, and no
single run, can lift a row by getting worse.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hetcast_bench.board.rows import Row, long_run_cost
from hetcast_gym.support import Array

_RESOLUTION = 1e-7  # exact costs that agree to this share are equal
_RESAMPLES = 2000


def ranked(rows: Sequence[Row]) -> list[Row]:
    """Best first; then, without ranks, the rows that did not settle and those that failed."""
    unsettled = [row for row in rows if row.error is None and row.settled is False]
    scored = [row for row in rows if row.error is None and row.settled is not False]
    beats = np.array([_beats(a, b) for a in scored for b in scored], dtype=bool)
    ranks = ranks_from(beats.reshape(len(scored), len(scored)))
    placed = [replace(row, rank=rank) for row, rank in zip(scored, ranks, strict=True)]
    placed.sort(key=lambda row: (row.rank, row.average_cost))
    return placed + unsettled + [row for row in rows if row.error is not None]


def ranks_from(beats: Array) -> list[int]:
    """`beats[a, b]` is true if a is clearly better than b. Then so is whatever beats a."""
    above = beats.copy()
    for middle in range(len(above)):
        above |= np.outer(above[:, middle], above[middle])
    return (1 + above.sum(axis=0)).tolist()


def _beats(better: Row, worse: Row) -> bool:
    """Whether even the better half of `worse`'s seeds are on average behind, beyond the noise."""
    assert better.average_cost is not None and worse.average_cost is not None
    if better.average_cost >= worse.average_cost:
        return False
    target = np.array(better.run_costs or [better.average_cost])
    behind = sorted(
        _at_least(np.array(seed.get("run_costs") or [seed["average_cost"]]) - target)
        if long_run_cost(seed) < np.inf
        else np.inf
        for seed in worse.seeds or [vars(worse)]
    )
    return bool(np.mean(behind[: len(behind) // 2 + 1]) > _RESOLUTION * (1 + better.average_cost))


def _at_least(differences: Array) -> float:
    """The lower end of a 95% interval on their mean. Runs met the same arrivals, so they pair up.

    It is a bootstrap's, widened to Student's for few runs: Student's own falls if one run rises.
    """
    from scipy.special import ndtr, stdtrit

    runs = len(differences)
    if runs == 1:
        return float(differences[0])
    share = ndtr(stdtrit(runs - 1, 0.025) * (runs / (runs - 1)) ** 0.5)
    means = np.random.default_rng(0).choice(differences, (_RESAMPLES, runs)).mean(axis=1)
    return float(np.quantile(means, share))
