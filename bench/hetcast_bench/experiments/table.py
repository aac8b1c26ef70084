"""Tabulating a sweep's metric, with a row per parameter combination and a column per policy."""

import math
from collections.abc import Collection

from hetcast_bench.board.running.planning import unused
from hetcast_bench.experiments.averages import Averages, Estimate, Rows, in_words, metric_of
from hetcast_bench.experiments.grid import SEED, point_text, points_of, text_of
from hetcast_bench.report.formats import DROPS, UNSETTLED, legend, with_interval
from hetcast_bench.report.tables import Section
from hetcast_gym.support import printable


def as_section(found: Averages) -> Section:
    columns = dict(found.by_policy)
    if name := found.reference_name:
        columns = {unused(in_words(name), columns): found.reference} | columns
    lines, cells = [], []
    for k, point in enumerate(points_of(found.grid)):
        cells.append({name: _cell(own[k], found.column) for name, own in columns.items()})
        keys = {unused(in_words(key), columns): text_of(v) for key, v in point.items()}
        lines.append(keys | cells[-1])

    results = [each for own in found.by_policy.values() for each in own]
    caption = "The intervals are at 95% confidence." * any(each.half_width for each in results)
    if (seeds := len(results[0].rows)) > 1:
        caption = f"Means over {seeds} seeds, with 95% confidence intervals."
    rows = [row for each in results for row in each.rows]
    if any(row["seed_spread"] is not None for row in rows):
        caption += " A learner is shown by its median training run."
    # Headings are left out, so that a policy's name cannot be taken for that of a text column.
    caption += legend([{"cells": " ".join(line.values()) + " "} for line in cells])
    notes = failures(rows, [*found.grid, *found.fixed, SEED])
    if DROPS in caption:
        caption += " Brackets give the largest share of dropped requests."
        notes.append("To avoid drops, leave out queue_limit or give a drop_cost.")
    title = found.words + f", with {point_text(found.fixed)}" * bool(found.fixed)
    return Section(title, caption.strip(), lines, notes)


def failures(rows: Rows, keys: Collection[str]) -> list[str]:
    """Return a line for each policy that failed, with the cause of its first failure."""
    failed, lines = [row for row in rows if row["error"]], []
    for policy in dict.fromkeys(row["policy"] for row in failed):
        first, *others = (row for row in failed if row["policy"] == policy)
        place = point_text({key: first[key] for key in keys if key in first})
        more = f" (and at {len(others):,} more)" * bool(others)
        lines.append(printable(f"{policy} failed at {place}{more}: {first['error']}"))
    return lines


def _cell(result: Estimate, column: str) -> str:
    if any(row["error"] for row in result.rows):
        return "failed"
    scale, text = metric_of(column).scale, "-"
    if not math.isnan(result.mean):
        text = with_interval(scale * result.mean, result.half_width and scale * result.half_width)
        # A percentile is a whole number of slots, on which all the runs may agree.
        text += " ± 0" * (column.startswith("wait_p") and result.half_width == 0)
    dropped = max((row.get("drop_rate") or 0 for row in result.rows), default=0)
    drops = DROPS + f" ({dropped:.0%})" * bool(dropped)
    return text + UNSETTLED * result.unsettled + drops * result.drops
