"""Warnings that a converted log was misread or makes a poor benchmark, each with its fix.

Each private function checks for one problem, and returns a warning or None.
"""

import numpy as np
import polars as pl

from hetcast_bench.trace.options import LogNetwork
from hetcast_bench.trace.reader import Log
from hetcast_bench.trace.selection import FEWEST_SCORED_SLOTS, WINDOW_SLOTS, Selection, contents_for
from hetcast_gym.support import quoted

_FEWEST_SCORED = 10  # Warn if the scored part of the log has fewer requests than this.
# Warn if the log's training or scored part has less than this fraction of its requests.
_LEAST_SHARE = 0.02
_ADVISED_COVERAGE = 0.8  # The --coverage to suggest if the kept contents miss most requests.
_FEWEST_USERS = 5  # A user column with fewer distinct values than this may hold server names.


def scored_requests(chosen: Selection) -> int:
    """Return the number of requests for kept contents in the later, scored part of the log."""
    kept = chosen.ranking.head(chosen.kept)
    return int((kept["requests"] - kept["early"]).sum())


def cautions(log: Log, chosen: Selection, options: LogNetwork) -> list[str]:
    found = [_unbalanced_split(chosen), _outside(chosen), _little_scored(chosen)]
    # Contents that appear only after the training part need no warning if cells can fetch them.
    found += [_unfitted(chosen) if options.fetch_cost is None else None]
    found += [_overloaded(chosen), _too_short(chosen) if options.keeps_the_tail else None]
    found += [_one_content(log, chosen), _one_user(log) or _few_users(log), _far_future(log)]
    found += [_alike(log, role, groups) for role, groups in log.look_alikes.items() if groups]
    return [warning for warning in found if warning] + log.roles.warnings + log.table.warnings


def _one_content(log: Log, chosen: Selection) -> str | None:
    if len(chosen.ranking) > 1:
        return None
    return (
        f"Every request is for the same content, in column {quoted(log.read_as()['content'])}. "
        "If another column holds the contents, give --content-column."
    )


def _one_user(log: Log) -> str | None:
    if "spread" not in log.requests.columns or "user" not in log.roles.positions:
        return None
    # A user who makes over half of the requests must have the median of the requests' user hashes.
    users = log.requests["user"].drop_nulls().to_numpy()
    median = np.partition(users, len(users) // 2)[len(users) // 2] if len(users) else 0
    if (share := (users == median).sum() / len(log.requests)) <= 0.5:
        return None
    (name,) = log.labels("user", [int(median)])
    return (
        f"{share:.0%} of the requests are from the same user, {quoted(name)} in column "
        f"{quoted(log.read_as()['user'])}, and so fall in one area. Give another --user-column, or "
        "none to spread them."
    )


def _few_users(log: Log) -> str | None:
    """Warn if an unnamed or `host` user column has so few values that it may name web servers."""
    column = log.read_as()["user"]
    if not column or log.read_as()["cell"] or (log.table.has_header and column.lower() != "host"):
        return None
    users = log.requests["user"].drop_nulls()
    # Checking the first rows usually avoids counting the distinct users of the whole log.
    if len(users) < 100 or users.head(10_000).n_unique() >= _FEWEST_USERS:
        return None
    if (count := users.n_unique()) >= _FEWEST_USERS:
        return None
    return (
        f"Column {quoted(column)} has only {count} users, such as "
        f"{quoted(log.labels('user', [users[0]])[0])}. If those are sites, servers or statuses, "
        "give another --user-column, or none."
    )


def _overloaded(chosen: Selection) -> str | None:
    if chosen.load <= 1:
        return None
    return (
        f"The network cannot keep up: in {WINDOW_SLOTS} slots, about "
        f"{chosen.load * WINDOW_SLOTS:,.0f} different contents are asked for, and the macro "
        "station sends one a slot. Shorten --slot-seconds if the log's clock is fine enough, lower "
        "--coverage, or take a sample of the users."
    )


def _too_short(chosen: Selection) -> str | None:
    scored, needed = (
        chosen.slots - chosen.train_slots,
        FEWEST_SCORED_SLOTS * max(chosen.load, 1),
    )
    if scored >= needed:
        return None
    # The factor 0.8 leaves a margin, because the suggested slot length is printed rounded.
    shorter = 0.8 * chosen.slot_seconds * scored / needed
    return (
        f"Only {scored:,} slots are scored, which is too few for this network's time scale: about "
        f"{needed:,.0f} are needed, or the start and end of the run dominate the cost. Shorten "
        f"--slot-seconds to {shorter:.2g}, lower --train-share, or use a longer log."
    )


def _far_future(log: Log) -> str | None:
    year = np.datetime64(log.requests["time"][len(log.requests) // 2], "us").astype("M8[Y]")
    if not log.roles.epoch or year <= np.datetime64("2100"):
        return None
    return (
        f"Times were read as {log.roles.time_format}, which puts them in the year {year}. If they "
        "have another unit, such as ticks of 100 ns, give --time-format."
    )


def _unbalanced_split(chosen: Selection) -> str | None:
    requests = chosen.requests
    fitting = int((requests["slot"] < chosen.train_slots).sum())
    if _LEAST_SHARE < fitting / len(requests) < 1 - _LEAST_SHARE:
        return None
    first, middle, last = (
        np.quantile(requests["time"], [0, 0.5, 1]).astype("M8[us]").astype("M8[s]")
    )
    return (
        f"{fitting:,} requests fall in the training part and {len(requests) - fitting:,} in the "
        f"scored part. Times run from {first} to {last}, with the median at {middle}. Remove any "
        "stray timestamps, or change --train-share."
    )


def _outside(chosen: Selection) -> str | None:
    share = 1 - int(chosen.ranking["requests"].head(chosen.kept).sum()) / len(chosen.requests)
    if share <= 0.5:
        return None
    return (
        f"{share:.0%} of the requests are outside the {chosen.kept:,} kept contents, and are left "
        f"out. Raise --contents, or give --coverage {_ADVISED_COVERAGE}, which keeps "
        f"{contents_for(chosen.ranking, _ADVISED_COVERAGE):,}."
    )


def _little_scored(chosen: Selection) -> str | None:
    scored, kept = scored_requests(chosen), int(chosen.ranking["requests"].head(chosen.kept).sum())
    later = int((chosen.requests["slot"] >= chosen.train_slots).sum())
    few = scored < max(_FEWEST_SCORED, _LEAST_SHARE * kept)
    if 2 * scored >= later:
        advice = "Lower --train-share, or use a longer log."
        return f"Only {scored:,} requests are scored, which is too few. {advice}" if few else None
    if not few and _outside(chosen):
        return None
    count = f"only {scored:,} are" if scored else "none is"
    return (
        f"Of the {later:,} requests in the later part, {count} scored, because most of them are "
        "for contents that were not kept. Raise --contents or --train-share, or give --coverage, "
        "which can also keep contents that first appear in that part."
    )


def _unfitted(chosen: Selection) -> str | None:
    late = chosen.ranking.head(chosen.kept).filter(pl.col("early") == 0)
    if late.is_empty():
        return None
    return (
        f"{len(late):,} kept contents first appear in the later part, so their fitted rates are 0. "
        "A lower --coverage leaves them out."
    )


def _alike(log: Log, role: str, groups: list[list[int]]) -> str:
    one, other = log.labels(role, groups[0][:2])
    # Escape non-ASCII characters, so that invisible differences between the two ids show.
    shown = " and ".join(
        quoted(name, 100).encode("ascii", "backslashreplace").decode() for name in (one, other)
    )
    return (
        f"{sum(map(len, groups)):,} {role} {'names' if role == 'cell' else 'ids'} differ from "
        f"another only by case, spacing or Unicode form, such as {shown}. They count as different; "
        "if they are the same, spell them the same way in the log."
    )
