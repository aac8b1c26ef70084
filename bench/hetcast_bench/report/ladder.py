"""Build the tables of a *ladder*, a fixed list of networks that are called *rungs*."""

import math
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hetcast_bench.board.results.ladder import (
    LEAST_GAP,
    MOST_GAP,
    LadderRow,
    best_first,
    groups_of,
    why_uncounted,
)
from hetcast_bench.board.results.rows import Row, long_run_cost, owes_cost_to_drops
from hetcast_bench.board.running.rules import LADDER_BUDGET
from hetcast_bench.report.formats import DROPS, legend, percent, told_text
from hetcast_bench.report.latex import latex_file
from hetcast_bench.report.tables import Section, by_scenario, changed_settings, gap_marks
from hetcast_gym.internal import LADDERS

_RUNGS_IN_A_TABLE = 5  # More would not fit a page.
_SHOWN_GAP = 0.00005  # A smaller gap is printed as 0.
_NAME_WIDTH = 28  # A longer name goes on in the next line of a paper's table.


def ladder_sections(
    summary: Sequence[LadderRow], rows: Sequence[Row], protocol: Mapping[str, Any]
) -> list[Section]:
    """Return a table of policies' mean gaps on a ladder, then tables of their gaps per network."""
    summary, budget = best_first(summary), protocol["steps"]
    found = {(row.policy, row.scenario): row for row in rows}
    has_groups = len(groups_of(protocol["ladder"], by_scenario(rows))) > 1
    sections = [score_section(summary, rows, protocol, by_group=False)]
    for title, group, rungs in _tables_of(protocol["ladder"], rows):
        played = [each for each in summary if any((each.policy, rung) in found for rung in rungs)]
        lines = [
            {"policy": each.policy, "mean gap": _group_text(each, group) * has_groups}
            | {rung: _gap_text(each, found.get((each.policy, rung)), budget) for rung in rungs}
            for each in played
        ]
        caption = "The median seed's gap on each rung, with its interval." + legend(lines)
        if any(each.gaps.get(rung, 0) <= -_SHOWN_GAP for each in played for rung in rungs):
            caption += " A gap below 0 is within the noise of the simulation."
        yours = [each.yours for each in played]
        sections.append(Section(f"Gaps: {title}", caption, lines, [], yours))
    return sections


def _tables_of(ladder: str, rows: Sequence[Row]) -> Iterator[tuple[str, str, list[str]]]:
    """Split a ladder's networks into page-wide tables, and yield each title, group and networks."""
    for group, rungs in groups_of(ladder, by_scenario(rows)).items():
        for first in range(0, len(rungs), _RUNGS_IN_A_TABLE):
            yield group + ", continued" * bool(first), group, rungs[first:][:_RUNGS_IN_A_TABLE]


def score_section(
    summary: Sequence[LadderRow], rows: Sequence[Row], protocol: Mapping[str, Any], by_group: bool
) -> Section:
    """Return the table of policies' mean gaps. `by_group` adds a column per group of networks."""
    ladder = protocol["ladder"]
    summary = [each for each in best_first(summary) if each.group_gaps] or summary
    groups = groups_of(ladder, by_scenario(rows))
    shown = list(groups) if by_group and len(groups) > 1 else []
    lines = []
    for each in summary:
        seeds = min(len(row.seeds) for row in rows if row.policy == each.policy)
        lines.append(
            {"policy": each.policy, "told": told_text(each.told), "seeds": str(seeds or "")}
            | {"mean gap": _mean_text(each.mean_gap, each.mean_gap_interval)}
            | {group: _group_text(each, group) for group in shown}
        )
    title = f"The {ladder} ladder" + ", on its practice twins" * protocol.get("practice", False)
    caption = _caption(summary, rows, protocol) + changed_settings(rows)
    notes = _remarks(rows, protocol["steps"])
    return Section(title, caption, lines, notes, [each.yours for each in summary])


def paper_table(
    summary: Sequence[LadderRow], rows: Sequence[Row], protocol: Mapping[str, Any]
) -> str:
    """Return the LaTeX table of mean gaps, page-wide for the core ladder and else column-wide."""
    section, lines = score_section(summary, rows, protocol, by_group=True), []
    for line in section.lines:
        first, *others = textwrap.wrap(line["policy"], _NAME_WIDTH) or [""]
        lines.append(line | {"policy": first})
        lines += [dict.fromkeys(line, "") | {"policy": part} for part in others]
    table = latex_file([replace(section, lines=lines)], wide=protocol["ladder"] == "core")
    return re.sub(r"(& +[\d.]+\\% \([\d.]+)-", r"\1--", table)  # An interval gets an en dash.


def regret_sections(
    summary: Sequence[LadderRow], rows: Sequence[Row], ladder: str
) -> list[Section]:
    """Return tables of each learner's regret on each network of the ladder, if any was measured."""
    learned = [row for row in rows if row.regret and not row.unmetered]
    regrets = {(row.policy, row.scenario): row.relative_regret for row in learned}
    base = "reference policy's cost" if any(row.regret_from for row in rows) else "optimum or bound"
    caption = f"The mean regret per step over the whole budget, as a share of the {base}."
    summary, sections = best_first(summary), []
    for title, _, rungs in _tables_of(ladder, learned):
        shown = [each for each in summary if any((each.policy, rung) in regrets for rung in rungs)]
        lines = [
            {"policy": each.policy}
            | {rung: percent(regrets.get((each.policy, rung)), 1) or "-" for rung in rungs}
            for each in shown
        ]
        yours = [each.yours for each in shown]
        sections.append(Section(f"Regret on each rung: {title}", caption, lines, [], yours))
    return sections


def _with_interval(gap: float | None, interval: Sequence[float] | None) -> str:
    """Format a gap and its confidence interval as percentages, each to about two digits.

    >>> _with_interval(0.12, [0.003, 1]), _with_interval(-0.0005, [-0.0008, 0.0002])
    ('12% (0.30-100)', '-0.05% (-0.08 to 0.02)')
    """

    def rounded(share: float) -> str:
        return percent(share, 2 if share < 0.00995 else 1 if share < 0.0995 else 0)

    if gap is None or not interval:
        return "-" if gap is None else rounded(gap)
    low, high = (rounded(end)[:-1] for end in interval)
    return f"{rounded(gap)} ({low}{' to ' if low.startswith('-') else '-'}{high})"


def _mean_text(gap: float | None, interval: Sequence[float] | None) -> str:
    """Format a mean gap. Clipping sets the least value, so the true gaps may be lower."""
    is_least = gap is not None and math.isclose(gap, LEAST_GAP)
    return f"≤{LEAST_GAP:.1%}" if is_least else _with_interval(gap, interval)


def _group_text(summary: LadderRow, group: str) -> str:
    return _mean_text(summary.group_gaps.get(group), summary.group_intervals.get(group))


def _gap_text(summary: LadderRow, row: Row | None, budget: int) -> str:
    if row is None:
        return "-"
    gap = summary.gaps.get(row.scenario)
    if why := "failed" if row.error and gap is None else why_uncounted(row, budget):
        return why
    marks = gap_marks(row) + DROPS * owes_cost_to_drops(row)
    return _with_interval(gap, summary.gap_intervals.get(row.scenario)) + marks


def _remarks(rows: Sequence[Row], budget: int) -> list[str]:
    """Return a line for each failure, and each note on a user's policy, naming its networks."""
    rungs: dict[tuple[str, str], list[str]] = defaultdict(list)
    for row in rows:
        remarks = [row.error] if row.error else row.notes * bool(row.yours)
        if why_uncounted(row, budget) == "over budget" and row.streams is None:
            remarks.append(f"it trained for more than the budget of {budget:,} steps")
        # The notes are the median seed's, so they miss a minority that raises the mean gap.
        median, *by_seed = map(long_run_cost, [vars(row), *row.seeds])
        if median not in (None, math.inf) and math.inf in by_seed and not row.official:
            remarks.append("some seeds count as 100%, for their drops or for being unsettled")
        failures, seeds = sum("error" in seed for seed in row.seeds), len(row.seeds)
        where = row.scenario + f" ({failures} of {seeds} seeds)" * (0 < failures < seeds)
        for remark in remarks:
            rungs[row.policy + " failed" * bool(row.error), remark].append(where)
    return [f"{who} on {', '.join(where)}: {remark}" for (who, remark), where in rungs.items()]


def _caption(summary: Sequence[LadderRow], rows: Sequence[Row], protocol: Mapping[str, Any]) -> str:
    rungs, whole, budget = by_scenario(rows), len(LADDERS[protocol["ladder"]]), protocol["steps"]
    sentences = [
        "The mean gap is the geometric mean, over rungs and seeds, of how far a cost is above the "
        f"optimum or lower bound, clipped to between {LEAST_GAP:.1%} and {MOST_GAP:.0%}. A seed "
        f"that fails, drops too many requests or is not in steady state counts as {MOST_GAP:.0%}. "
        "Brackets give 95% intervals over seeds."
    ]
    if len(rungs) < whole:
        sentences.append(
            f"This board has only {len(rungs)} of the {whole} rungs, and compares rows on just "
            f"those: {', '.join(rungs)}."
        )
    if any(each.mean_gap is None for each in summary):
        sentences.append("A dash marks a policy that does not support some rung.")
    sentences.append(
        f"Protocol {protocol['version']}, HetCast {protocol['hetcast']}, with {budget:,} steps for "
        f"each rung and seed, and {protocol['runs']} scoring runs."
    )
    if protocol["version"] == "custom" and any(row.official for row in rows):
        sentences.append(f"The official rows had {LADDER_BUDGET:,} steps and the usual scoring.")
    if budget < LADDER_BUDGET and any(row.official and row.seeds for row in rows):
        sentences.append(
            f"The official learners show their curves at {budget:,} steps, which include the cost "
            "of exploring."
        )
    return " ".join(sentences)
