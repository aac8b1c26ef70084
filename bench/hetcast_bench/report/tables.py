"""Build the text of a leaderboard's tables, captions and notes, for all output formats."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import groupby
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import drops_too_many
from hetcast_bench.board.results.rows import (
    Row,
    competing_on_regret,
    long_run_cost,
    owes_cost_to_drops,
)
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.report.formats import (
    DROPS,
    TIED,
    UNSETTLED,
    UNTRAINED,
    fixed,
    legend,
    number,
    percent,
    told_text,
)
from hetcast_gym import SUITE

DETAILS_CAPTION = (
    "'seed sd' is the cost's standard deviation over seeds, 'untrained' the gap before training, "
    "'tiers' the shares of slots in which the macro station and the cells send, and 'µs' the time "
    "of one decision."
)
# The suite's table counts the networks on which a policy's gap is within each of these values.
_PROFILE = 0.01, 0.02, 0.05, 0.1, 0.25


@dataclass(frozen=True)
class Section:
    """A table with its title, caption and notes, as plain text that each output format escapes."""

    title: str
    caption: str
    lines: list[dict[str, str]]
    notes: list[str] = field(default_factory=list)
    yours: Sequence[bool] = ()
    """For each line of the table, whether it shows one of the user's own policies."""
    details: list[dict[str, str]] = field(default_factory=list)
    """A second table with further columns, for the Markdown and HTML files."""


def by_scenario(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {name: list(group) for name, group in groupby(rows, lambda row: row.scenario)}


def _rank(row: Row) -> str:
    if row.rank:
        return f"{row.rank}{TIED * bool(row.tied_with_previous)}"
    if row.error:
        return "failed"
    if row.unmetered and row.regret:
        return "unmetered"
    if row.settled is False and not row.regret_from:
        return "unsettled"
    return "drops" if owes_cost_to_drops(row) else "too short" if row.regret_from else "central"


def gap_marks(row: Row) -> str:
    return UNSETTLED * (row.settled is False) + UNTRAINED * (row.beats_untrained is False)


def _regret(regret: float | None) -> str:
    return fixed(regret, 1 if abs(regret or 0) < 100 else 0)


def _line(row: Row, regret_steps: Sequence[int]) -> dict[str, str]:
    line = {"rank": _rank(row), "policy": row.policy, "told": told_text(row.told)}
    gap = percent(row.gap) + gap_marks(row)
    drops = percent(row.drop_rate) + DROPS * drops_too_many(row)
    if regret_steps:
        last = regret_steps[-1]
        return line | {
            **{f"at {steps:,}": _regret((row.regret or {}).get(steps)) for steps in regret_steps},
            "±95%": _regret((row.regret_half_width or {}).get(last)),
            "share": percent(row.relative_regret),
            "gap": gap,
            "drops": drops,
        }
    return line | {
        "gap": gap,
        "±95%": percent(row.gap_half_width or None),
        "cost": number(row.average_cost),
        "delay": fixed(row.delay_cost, 2),
        "power": fixed(row.power_cost, 2),
        "drops": drops,
    }


def _details(row: Row) -> dict[str, str]:
    tiers = [
        f"{100 * share:.0f}" for share in (row.macro_share, row.cell_share) if share is not None
    ]
    near = "-" if row.regret_from == "optimal" else ""
    return {
        "policy": row.policy,
        "seed sd": number(row.seed_spread),
        "untrained": percent(row.untrained_gap),
        "to 1%": fixed(row.steps_to_1_percent, 0) or near,
        "fetches": fixed(row.fetches or None, 3),
        "tiers": "/".join(tiers) + "%" * bool(tiers),
        "steps": fixed(row.training_steps or None, 0),
        "streams": fixed(row.streams, 0),
        "µs": fixed(row.decision_microseconds, 1),
        "knows": row.knows or "",
    }


def _caption(rows: Sequence[Row]) -> str:
    best = next((row for row in rows if row.reference), rows[0])
    if all(row.error for row in rows):
        gaps = ""
    elif best.reference is None:
        gaps = "No optimum or bound could be computed; `hetcast bound` says why."
    elif best.reference_objection:
        gaps = f"There are no gaps: {best.reference_objection}."
    else:
        cost = number(best.reference_cost)
        gaps = f"The gap is how far a cost is above the {best.reference}, {cost}."
    if not (learned := competing_on_regret(rows)):
        return gaps
    counted = "the sum of the Bellman gaps, Q(s, a) - V(s), of the actions taken"
    if (against := learned[0].regret_from) != "optimal":
        counted = f"the cost above that of the {against} policy on the same arrivals"
    counts = " or ".join(map(str, sorted({len(row.seeds) for row in learned})))
    seeds = "one seed" if counts == "1" else f"{counts} seeds"
    return (
        f"The 'at N' columns show the regret after N steps, averaged over {seeds}. Regret is "
        f"{counted}, and 'share' divides it by the best known policy's total cost. {gaps}"
    )


def changed_settings(rows: Sequence[Row]) -> str:
    """Return a sentence for each agent that did not train with its default settings."""
    changed = dict.fromkeys((row.policy, _settings_text(row)) for row in rows if row.settings)
    return "".join(f" {policy} has the settings {text}." for policy, text in changed)


def _settings_text(row: Row) -> str:
    return ", ".join(f"{name}={value}" for name, value in row.settings.items())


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
    if any(row.tied_with_previous for row in rows) and any(len(row.seeds) == 1 for row in rows):
        notes.append("No difference from a row that has only one training seed is significant.")
    notes += [f"{row.policy} failed: {row.error}" for row in rows if row.error]
    return notes


def _seed_gap(seed: Mapping[str, Any]) -> str:
    if seed.get("error"):
        return "failed"
    if seed.get("settled") is False:
        return "unsettled"
    return (percent(seed["gap"], 3) or "-") + DROPS * (long_run_cost(seed) == math.inf)


def _seed_lines(rows: Sequence[Row]) -> list[str]:
    lines = []
    for row in (row for row in rows if row.seeds):
        parts = [f"gap by seed {', '.join(map(_seed_gap, row.seeds))}"]
        if row.regret:
            parts.insert(0, f"regret by seed {' / '.join(map(_regret, row.final_regrets))}")
        if row.training_seconds is not None:
            parts.append(f"longest training {max(s['seconds'] for s in row.seeds) / 60:.1f} min")
        lines.append(f"{row.policy}: {'; '.join(parts)}")
    return lines


def protocol_line(protocol: Mapping[str, Any]) -> str:
    """Return the paragraph that tells a leaderboard's readers how its policies were scored."""
    track = {
        "learning": "Each learner has {steps:,} steps, in envs ('streams') that start from a state "
        "reached by the best known policy. Rows are ranked by mean regret after those steps. ",
        "team": "Each station sees only its own queues. ",
    }.get(protocol.get("track", "final"), "")
    return (
        "Protocol {version}, hetcast-gym {hetcast}. " + track + "A simulated cost is the mean of "
        "{runs} runs from the seed {seed:,}. Each run has at least {burn_in:,} unscored slots and "
        "then at least {slots:,} scored slots. A replayed log is played once, in full. An agent's "
        "row shows its median training seed. The manual's page leaderboard.md explains the columns."
    ).format(**protocol)


def flat_rows(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Return each row as a dict of scalars, for writing to a CSV file."""
    regret_steps = _regret_steps(rows)
    return [_flat_row(row, regret_steps) for row in rows]


def _regret_steps(rows: Sequence[Row]) -> list[int]:
    return sorted({steps for row in rows for steps in row.regret or ()})


def _flat_row(row: Row, regret_steps: list[int]) -> dict[str, Any]:
    scalars = {each.name: getattr(row, each.name) for each in fields(Row) if each.repr}
    scalars |= {"gap_half_width": row.gap_half_width, "note": row.note}
    for steps in regret_steps:
        scalars[f"regret_{steps}"] = (row.regret or {}).get(steps)
        scalars[f"regret_half_width_{steps}"] = (row.regret_half_width or {}).get(steps)
    for name, value in (row.waits or {}).items():
        scalars[name] = " ".join(map(str, value)) if isinstance(value, list) else value
    costs = " ".join(str(seed["average_cost"]) for seed in row.seeds)
    return scalars | {"seed_costs": costs, "settings": _settings_text(row)}


def scenario_section(rows: Sequence[Row], *, seeds: bool = True) -> Section:
    """Return one scenario's table. With `seeds`, its notes list each training seed's result."""
    regret_steps = _regret_steps(competing_on_regret(rows))
    lines = [_line(row, regret_steps) for row in rows]
    caption = _caption(rows) + legend(lines) + changed_settings(rows)
    notes, yours = _seed_lines(rows) * seeds + _notes(rows), [bool(row.yours) for row in rows]
    return Section(rows[0].scenario, caption, lines, notes, yours, list(map(_details, rows)))


def suite_section(
    rows: Sequence[SuiteRow], protocol: Mapping[str, Any], board: Sequence[Row]
) -> Section:
    told = {row.policy: row.told for row in board if row.told}
    yours = {row.policy for row in board if row.yours}

    def interval(ends: list[float] | None) -> str:
        return f"{100 * ends[0]:.1f}-{percent(ends[1], 1)}" if ends else ""

    lines = [
        {
            "rank": f"{row.rank or '-'}{TIED * bool(row.tied_with_previous)}",
            "policy": row.policy,
            "told": told_text(told.get(row.policy)),
            "median": percent(row.median_gap),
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
    )
    return Section(
        "The suite",
        caption + legend(lines) + changed_settings(board),
        lines,
        [f"{row.policy}: {row.note}" for row in rows if row.note],
        [row.policy in yours for row in rows],
    )
