"""Summarise each policy's results on a ladder.

A *ladder* is a fixed list of ever harder networks, called *rungs*. A policy *solves* a rung if its
optimality gap there is at most `SOLVED_GAP`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile

from hetcast_baselines.internal import Told
from hetcast_bench.board.results.rows import Row, owes_cost_to_drops
from hetcast_bench.learning.meter import max_steps
from hetcast_gym.internal import LADDERS

SOLVED_GAP = 0.05


@dataclass(frozen=True)
class LadderRow:
    """The summary of one policy over all the rungs (networks) of a ladder that were run."""

    policy: str
    score: int
    """The number of consecutive rungs that the policy solves, counting from the first."""
    told: Told = Told.UNDECLARED
    gaps: dict[str, float] = field(default_factory=dict)
    """The optimality gap of the median training seed, keyed by rung, for the rungs with a gap."""
    solved: list[str] = field(default_factory=list)
    could_score_more: bool = False
    """True if the first unsolved rung was not run, so that the true score may be higher."""
    yours: bool = False


def ladder_rows(rows: Sequence[Row], ladder: str, budget: int) -> list[LadderRow]:
    """Return each policy's ladder summary, best first."""
    by_policy: dict[str, list[Row]] = {}
    for row in rows:
        by_policy.setdefault(row.policy, []).append(row)
    were_run = {row.scenario for row in rows}
    summaries = [_summary_of(own, LADDERS[ladder], were_run, budget) for own in by_policy.values()]
    return sorted(summaries, key=lambda row: (-row.score, -len(row.gaps), sum(row.gaps.values())))


def why_uncounted(row: Row, budget: int) -> str | None:
    """Return why `row`'s rung cannot add to the ladder score, whatever its gap, or else None."""
    if row.error:
        return "failed"
    if row.unmetered:
        return "unmetered"
    # A task's envs enforce the budget, but a submitted policy may have been trained elsewhere.
    if (row.training_steps or 0) > max_steps(budget):
        return "over budget"
    if row.settled is False:
        return "unsettled"
    return "drops" if owes_cost_to_drops(row) else None


def _summary_of(
    rows: list[Row], rungs: Sequence[str], were_run: set[str], budget: int
) -> LadderRow:
    gaps = {row.scenario: row.gap for row in rows if row.gap is not None}
    counted = [row.scenario for row in rows if why_uncounted(row, budget) is None]
    solved = [rung for rung in gaps if rung in counted and gaps[rung] <= SOLVED_GAP]
    score = len(list(takewhile(solved.__contains__, rungs)))
    return LadderRow(
        rows[0].policy,
        score,
        max((row.told for row in rows if row.told), key=list(Told).index, default=Told.UNDECLARED),
        gaps,
        solved,
        could_score_more=score < len(rungs) and rungs[score] not in were_run,
        yours=bool(rows[0].yours),
    )
