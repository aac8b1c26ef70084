"""Build the text of a leaderboard's tables, captions and notes, for all output formats."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import groupby, pairwise
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import drops_too_many
from hetcast_bench.board.results.rows import (
    ROW_TYPES,
    LearningRow,
    Row,
    long_run_cost,
    owes_cost_to_drops,
    with_regret,
)
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.board.results.told import GROUPS
from hetcast_gym import SUITE
from hetcast_gym.support import printable

TEXT_COLUMNS = {"told", "policy", "knows", "worst on"}
_CSV_COLUMNS = list(
    {each.name: None for kind in ROW_TYPES.values() for each in fields(kind) if each.repr}
)
# The suite's table counts the networks on which a policy's gap is within each of these values.
_PROFILE = 0.01, 0.02, 0.05, 0.1, 0.25


@dataclass(frozen=True)
class Section:
    """One table with its title, caption and notes. Each line maps column headings to cell text."""

    title: str
    caption: str
    lines: list[dict[str, str]]
    notes: list[str]
    yours: list[bool]
    """For each line of the table, whether it shows one of the user's entries."""

    @property
    def ends_group(self) -> list[bool]:
        """For each line, whether the next line's policy was told something different in advance."""
        groups = [line.get("told") for line in self.lines]
        return [group != following for group, following in pairwise(groups)] + [False]


def by_scenario(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {name: list(group) for name, group in groupby(rows, lambda row: row.scenario)}


def grouped(rows: Sequence[Row]) -> list[Row]:
    """Sort rows stably by what each policy was told in advance. Failed rows come last."""
    return sorted(rows, key=lambda row: GROUPS.index(row.told) if row.told in GROUPS else math.inf)


def percent(share: float | None, digits: int = 2) -> str:
    return "" if share is None else f"{round(100 * share, digits) + 0.0:.{digits}f}%"


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.{4 if value < 100 else 2 if value < 10_000 else 0}f}"


def _spread(value: float | None) -> str:
    return "" if value is None else f"{value:,.{4 if value < 0.1 else 2 if value < 10 else 0}f}"


def tie_mark(row: Row | SuiteRow) -> str:
    return "~" if row.tied_with_previous else ""


def _tiers(row: Row) -> str:
    if row.macro_share is None or row.cell_share is None:
        return ""
    return f"{100 * row.macro_share:.0f}/{100 * row.cell_share:.0f}%"


def _why_unranked(row: Row) -> str:
    if row.error:
        return "failed"
    if isinstance(row, LearningRow):
        return "unmetered" if row.unmetered else "drops" if owes_cost_to_drops(row) else "too short"
    if row.settled is False:
        return "unsettled"
    return "drops" if drops_too_many(row) else "central"


def _cells(rows: Sequence[Row]) -> list[dict[str, str]]:
    """Return each row's cell texts by column heading, leaving out columns that are all empty."""
    table = [
        {
            "told": row.told or "",
            "rank": str(row.rank or _why_unranked(row)),
            "policy": printable(row.policy),
            "cost": number(row.average_cost),
            "±95%": "" if row.exact else _spread(row.half_width or None),
            "seed sd": _spread(row.seed_spread),
            "gap": percent(row.gap),
            "~": tie_mark(row),
            "untrained": percent(row.untrained_gap),
            "delay": "" if row.delay_cost is None else f"{row.delay_cost:,.2f}",
            "power": "" if row.power_cost is None else f"{row.power_cost:,.2f}",
            "fetches": f"{row.fetches:,.3f}" if row.fetches else "",
            "drops": percent(row.drop_rate) + "!" * drops_too_many(row),
            "tiers": _tiers(row),
            "steps": f"{row.training_steps:,}" if row.training_steps else "",
            "µs": "" if row.decision_microseconds is None else f"{row.decision_microseconds:,.1f}",
            "knows": printable(row.knows or ""),
        }
        for row in rows
    ]
    return without_empty_columns(table)


def _learning_cells(rows: Sequence[LearningRow]) -> list[dict[str, str]]:
    shown = sorted({steps for row in rows for steps in row.regret or ()})

    def near(row: LearningRow) -> str:
        if row.steps_to_1_percent is None:
            return "-" if row.regret_from == "optimal" else ""
        return f"{row.steps_to_1_percent:,}"

    table = [
        {
            "told": row.told or "",
            "rank": str(row.rank or _why_unranked(row)),
            "policy": printable(row.policy),
            **{f"at {steps:,}": _regret((row.regret or {}).get(steps)) for steps in shown},
            "±95%": _regret(row.regret_half_width[shown[-1]]) if row.regret_half_width else "",
            "~": tie_mark(row),
            "share": percent(row.relative_regret),
            "gap": "unsettled" if row.settled is False else percent(row.gap),
            "untrained": percent(row.untrained_gap),
            "drops": percent(row.drop_rate) + "!" * drops_too_many(row),
            "to 1%": near(row),
            "steps": "" if row.training_steps is None else f"{row.training_steps:,}",
            "streams": str(row.streams or ""),
            "knows": printable(row.knows or ""),
        }
        for row in rows
    ]
    return without_empty_columns(table)


def _regret(regret: float | None) -> str:
    return "" if regret is None else f"{regret:,.{1 if abs(regret) < 100 else 0}f}"


def _learning_caption(rows: Sequence[Row], best: LearningRow) -> str:
    counted = "the sum of the Bellman gaps, Q(s, a) - V(s), of the actions taken"
    if best.regret_from != "optimal":
        counted = f"the cost above that of the {best.regret_from} policy on the same arrivals"
    seeds = f"{len(best.seeds)} seeds" if len(best.seeds) > 1 else "one seed"
    gaps = f"The gap is how far the final policy's cost is above the {best.reference}."
    if best.reference_objection:
        gaps = f"There are no gaps: {best.reference_objection}."
    return (
        f"The 'at N' columns show the regret after N steps, averaged over {seeds}. Regret is "
        f"{counted}. {gaps}{_tie_legend(rows)}{_layout_legend(rows)}"
    )


def without_empty_columns(table: list[dict[str, str]]) -> list[dict[str, str]]:
    used = [column for column in table[0] if any(line[column] for line in table)]
    return [{column: line[column] for column in used} for line in table]


def _caption(rows: Sequence[Row]) -> str:
    best = next((row for row in rows if row.reference), rows[0])
    if best.reference is None:
        return "No optimum or bound could be computed; `hetcast bound` says why."
    simulated = any(row.exact is False for row in rows)
    scores = "Costs with ±95% are simulated." if simulated else "All costs are exact."
    gaps = (
        f"The gap is how far a cost is above the {best.reference}, {number(best.reference_cost)}."
    )
    if best.reference_objection:
        gaps = f"There are no gaps: {best.reference_objection}."
    return f"{gaps} {scores}{_tie_legend(rows)}{_layout_legend(rows)}"


def _tie_legend(rows: Sequence[Row | SuiteRow]) -> str:
    if not any(map(tie_mark, rows)):
        return ""
    legend = " A row with ~ is not significantly worse than the row ranked before it."
    if any(isinstance(row, Row) and len(row.seeds or ()) == 1 for row in rows):
        legend += " No difference from a row that has only one training seed counts as significant."
    return legend


def _layout_legend(rows: Sequence[Row]) -> str:
    legend = ""
    if len({row.told for row in rows if row.told}) > 1:
        legend += " Rows are grouped by what they were told in advance, and ranked over all groups."
    if any(row.untrained_gap is not None for row in rows):
        legend += " 'untrained' is an agent's gap before training."
    return legend


def _notes(rows: Sequence[Row]) -> list[str]:
    notes = [f"{row.policy}: {row.note}" for row in rows if row.note]
    usual = next((row.reference_cost for row in rows if row.reference), None)
    notes += [
        f"{row.policy}: its gap is measured from the {row.reference} for the slots that it played, "
        f"{number(row.reference_cost)}."
        for row in rows
        if row.reference and row.reference_cost != usual
    ]
    longer = [
        f"{row.policy} {row.slots:,}"
        for row in rows
        if row.settled and (row.slots or 0) > Simulation.slots
    ]
    if longer:
        notes.append(f"These policies had longer runs (scored slots per run): {', '.join(longer)}.")
    notes += [f"{row.policy} failed: {row.error}" for row in rows if row.error]
    return list(map(printable, notes))


def seed_gap(seed: Mapping[str, Any]) -> str:
    if seed.get("settled") is False:
        return "unsettled"
    return (percent(seed["gap"], 3) or "-") + "!" * (long_run_cost(seed) == math.inf)


def _seed_lines(rows: Sequence[Row]) -> list[str]:
    lines = []
    for row in (row for row in rows if row.seeds):
        parts = [f"gap by seed {', '.join(map(seed_gap, row.seeds))}"]
        if isinstance(row, LearningRow):
            parts.insert(0, f"regret by seed {' / '.join(map(_regret, row.final_regrets))}")
        if row.training_seconds is not None:
            parts.append(f"longest training {max(s['seconds'] for s in row.seeds) / 60:.1f} min")
        lines.append(printable(f"{row.policy}: {'; '.join(parts)}"))
    return lines


def protocol_line(protocol: Mapping[str, Any]) -> str:
    """Return the paragraph that tells a board's readers how it was scored."""
    if protocol.get("track") == "learning":
        return (
            "The learning track, protocol {version}, hetcast-gym {hetcast}. Each learner has "
            "{steps:,} steps, in envs ('streams') that start from a state reached by the reference "
            "policy. Rows are ranked by mean regret after those steps. 'share' is that regret "
            "divided by the reference policy's total cost. 'to 1%' is the step count after which "
            "the regret per step stayed within 1% of the optimal cost."
        ).format(**protocol)
    longer = (
        ", or longer if needed to reach steady state"
        if protocol["version"] not in (1, "custom")
        else ""
    )
    by_cost = protocol["version"] not in (1, 2)
    ranks = (
        "Rows are ranked by mean cost."
        if by_cost
        else "Rows that do not differ significantly share a rank."
    )
    teams = "The team track: each station sees its own queues. " * (protocol.get("track") == "team")
    return teams + (
        "Protocol {version}, hetcast-gym {hetcast}. A simulated cost is the mean of {runs} runs, "
        "with seeds from {seed:,}. Each run has {burn_in:,} unscored slots and then {slots:,} "
        "scored slots{longer}. A replayed log is played once, in full. {ranks} An agent's row "
        "shows its median training seed. 'µs' is the time of one decision in microseconds. 'tiers' "
        "gives the shares of slots in which the macro station sent and in which small cells sent."
    ).format(**protocol, longer=longer, ranks=ranks)


def flat_rows(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Return each row as a dict of scalars, for writing to a CSV file."""
    regret_steps = sorted({steps for row in with_regret(rows) for steps in row.regret or ()})
    return [_flat_row(row, regret_steps) for row in rows]


def _flat_row(row: Row, regret_steps: list[int]) -> dict[str, Any]:
    stored = row.to_dict()
    scalars = {name: stored[name] for name in _CSV_COLUMNS}
    for steps in regret_steps:
        scalars[f"regret_{steps}"] = (stored["regret"] or {}).get(steps)
        scalars[f"regret_half_width_{steps}"] = (stored["regret_half_width"] or {}).get(steps)
    return scalars | {"seed_costs": " ".join(str(seed["average_cost"]) for seed in row.seeds)}


def scenario_section(rows: Sequence[Row], *, seeds: bool = True) -> Section:
    """Return one scenario's table. With `seeds`, its notes list each training seed's result."""
    title, notes = printable(rows[0].scenario), _seed_lines(rows) * seeds + _notes(rows)
    rows = grouped(rows)
    yours = [bool(row.yours) for row in rows]
    if learned := with_regret(rows):
        lines = _learning_cells([row for row in rows if isinstance(row, LearningRow)])
        return Section(title, _learning_caption(rows, learned[0]), lines, notes, yours)
    return Section(title, _caption(rows), _cells(rows), notes, yours)


def suite_section(
    summary: Sequence[SuiteRow], protocol: Mapping[str, Any], board: Sequence[Row]
) -> Section:
    groups = {row.policy: row.told for row in grouped(board)[::-1]}
    order = [*GROUPS, None]
    rows = sorted(summary, key=lambda row: order.index(groups[row.policy]))
    yours = {row.policy for row in board if row.yours}

    def interval(ends: list[float] | None) -> str:
        return f"{100 * ends[0]:.1f}-{percent(ends[1], 1)}" if ends else ""

    lines = [
        {
            "told": groups[row.policy] or "",
            "rank": str(row.rank or "-"),
            "policy": printable(row.policy),
            "median": percent(row.median_gap),
            "~": tie_mark(row),
            "median 95%": interval(row.median_interval),
            "worst": percent(row.worst_gap),
            "worst 95%": interval(row.worst_interval),
            "worst on": row.worst_network or "",
            "within": " ".join(f"{round(row.within(gap) * len(SUITE)):2}" for gap in _PROFILE),
        }
        for row in rows
    ]
    learning = protocol.get("track") == "learning"
    measure = (
        "Regret, as a share of the index policy's cost," if learning else "The gap to the bound"
    )
    caption = (
        f"{measure} over {len(SUITE)} networks: the median and the worst value, each with a 95% "
        "bootstrap interval. 'within' counts the networks on which the value is at most "
        f"{', '.join(f'{gap:.0%}' for gap in _PROFILE)}."
        f"{_tie_legend(rows)}"
    )
    notes = [printable(f"{row.policy}: {row.note}") for row in rows if row.note]
    return Section(
        "The suite",
        caption,
        without_empty_columns(lines),
        notes,
        [row.policy in yours for row in rows],
    )
