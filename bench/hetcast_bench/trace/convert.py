"""Converting a request log into two scenarios: an exact replay, and a fitted Poisson model.

The log is split in time. The earlier part is for training, and determines the kept contents, the
cells, the caches and the fitted rates. The later part is for scoring. An *area* is the coverage of
one small cell, or the region that only the macro station covers.
"""

import math
import os
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hetcast_bench.processes import new_process, submitted
from hetcast_bench.trace import output
from hetcast_bench.trace.cautions import cautions
from hetcast_bench.trace.doubts import doubts
from hetcast_bench.trace.options import LogFormat, LogNetwork
from hetcast_bench.trace.reader import Log, read_log
from hetcast_bench.trace.selection import ranked, select
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import Requests, limits, time_scale, usable_mode
from hetcast_gym.support import Array, PathLike, write_csv, write_json

_DEFAULT_NAMED_CELLS = 16  # If the log names its cells, this many of the busiest are kept.
_IMPORTED_BY = os.getpid()
_TOP = 5  # The summary lists this many of the most requested contents.


@dataclass(frozen=True)
class Conversion:
    """A summary of a converted log, as returned by `convert_log` and written to trace.json."""

    requests: int
    contents: int
    """The number of distinct contents in the whole log, including those that were not kept."""
    kept_contents: int
    outside: int
    """The number of requests that were left out because their content was not kept."""
    scored: int
    """The number of requests in the log's test period, for the contents that the scenario keeps."""
    cells: list[str]
    slots: int
    train_slots: int
    slot_seconds: float
    skipped: int
    """The number of rows that could not be read. `skipped_rows` shows the first few."""
    ignored: int
    """The number of lines that were ignored as titles, headers, comments or blanks."""
    read_as: dict[str, str | None]
    warnings: list[str]
    skipped_rows: list[dict[str, Any]] = field(repr=False)
    users: int | None = None
    """The number of distinct users, or None if the log has no user column."""
    first_time: str = ""
    """The time of the first request, in UTC."""
    seconds_span: float = 0.0
    top_contents: dict[str, int] = field(default_factory=dict)
    """The ids of the scenario's most requested contents, each with its number of requests."""
    area_shares: dict[str, float] = field(default_factory=dict)
    """The fraction of the scenario's requests from each small cell, and from outside all cells."""


def convert_log(
    log: PathLike | Any,
    out: PathLike,
    network: LogNetwork | None = None,
    log_format: LogFormat | None = None,
    *,
    overwrite: bool = False,
) -> Conversion:
    """Convert a request log into a scenario that replays it, and a Poisson scenario fitted to it.

    Args:
        log: The log's path, or a data frame (polars, pandas or Arrow) with a row for each request.
        out: The folder for replay.toml, fitted.toml, contents.csv, traffic.png and trace.json.
        network: The settings of the network that serves the log's requests.
        log_format: How to read the log, if that cannot be detected.
        overwrite: Replace files in `out` even if they were edited after a conversion wrote them.

    Returns:
        The counts and warnings that are also written to trace.json.

    Raises:
        InputError: If the log is unreadable or ambiguous, or an edited file would be overwritten.
            The message names the option that fixes the problem.
    """
    if os.getpid() != _IMPORTED_BY:
        # A forked process lacks the threads of polars, which would wait for them for ever.
        with new_process(Path.cwd()) as process:
            again = partial(convert_log, overwrite=overwrite)
            return submitted(process, again, log, out, network, log_format).result()
    options, folder = network or LogNetwork(), Path(out)
    _check_size(options.contents, options.cells or 0)
    path = Path(log) if isinstance(log, str | os.PathLike) else None
    if path and path.resolve() in [(folder / name).resolve() for name in output.FILES]:
        raise InputError(f"{log} would be overwritten. Choose another folder to write to.")
    if not overwrite:
        output.refuse_edits(folder)
    name = path.name.partition(".")[0][:150] if path else ""
    with read_log(log, log_format or LogFormat()) as read, tempfile.TemporaryDirectory() as staged:
        result = _write(read, name or "log", options, Path(staged))
        output.publish(Path(staged), folder, overwrite=overwrite)
    return result


def _write(read: Log, name: str, options: LogNetwork, staged: Path) -> Conversion:
    """Write a log's replay and fitted scenarios, and reports on them, to the folder `staged`."""
    from hetcast_bench.trace.plot import draw_traffic

    chosen = select(read.requests, options)
    table, slots, train_slots = chosen.requests, chosen.slots, chosen.train_slots
    cells, area = _areas(read, table.filter(pl.col("slot") < train_slots), options.cells)
    kept = chosen.kept["content"].to_list()
    _check_size(len(kept), len(cells), options.coverage)
    shape = len(cells) + 1, len(kept)

    rank = table["content"].replace_strict(chosen.kept["content"], range(len(kept)), default=None)
    placed = table.select("slot", entry=area * len(kept) + rank).drop_nulls()
    slot, entry, count = (
        c.to_numpy().astype(np.int64)
        for c in placed.group_by("slot", "entry").len().sort("slot", "entry")
    )
    requests = Requests(shape, np.searchsorted(slot, np.arange(slots + 1)), entry, count)
    early = slot < train_slots
    rates = np.bincount(entry[early], count[early], math.prod(shape)).reshape(shape) / train_slots
    fitted = _fitted(name, rates, options)
    if options.queue_limit is None:
        fitted = fitted.replace(
            queue_limit=_default_queue_limit(fitted, slot, entry % len(kept), count)
        )

    listing = chosen.kept.select(id=pl.Series(read.labels("content", kept)), requests="requests")
    top = listing.sort("requests", descending=True, maintain_order=True).head(_TOP)
    popularity = chosen.ranking["requests"].sort(descending=True).to_numpy()
    first, last = table.select(first=pl.min("time"), last=pl.max("time")).row(0)
    shares = np.bincount(entry // len(kept), count, shape[0]) / count.sum()
    result = Conversion(
        requests=len(table),
        contents=len(popularity),
        kept_contents=len(kept),
        outside=chosen.outside,
        scored=chosen.scored,
        cells=cells,
        slots=slots,
        train_slots=train_slots,
        slot_seconds=chosen.slot_seconds,
        skipped=read.skipped,
        ignored=read.ignored,
        read_as=read.read_as(),
        warnings=cautions(chosen, options) + doubts(read),
        skipped_rows=read.examples,
        users=table["user"].drop_nulls().n_unique() if "user" in table.columns else None,
        first_time=str(np.datetime64(first, "us").astype("M8[s]")),
        seconds_span=(last - first) / 1e6,
        top_contents=dict(top.rows()),
        area_shares=dict(zip(["macro", *cells], shares.round(3).tolist(), strict=True)),
    )
    loads = np.bincount(table["slot"].to_numpy(), minlength=slots), np.bincount(slot, count, slots)
    requests.save(staged / "replay.requests.npz")
    replay = {"file": str(staged / "replay.requests.npz"), "train_slots": train_slots}
    replay["clear_at_end"] = True
    fitted.replace(name=f"{fitted.name}-replay", replay=replay).save(staged / "replay.toml")
    fitted.replace(name=f"{fitted.name}-fitted").save(staged / "fitted.toml")
    write_csv(staged / "contents.csv", listing.with_row_index("content", 1).to_dicts())
    draw_traffic(
        staged / "traffic.png", popularity, len(kept), loads, train_slots, chosen.slot_seconds
    )
    write_json(staged / "trace.json", vars(result))
    return result


def _check_size(contents: int, cells: int, coverage: float | None = None) -> None:
    if (
        contents > limits.MAX_CONTENTS
        or cells > limits.MAX_CELLS
        or contents * (cells + 1) > limits.MAX_ENTRIES
    ):
        asked = (
            f"--coverage {coverage} ({contents:,} contents)"
            if coverage
            else f"--contents {contents:,}"
        )
        raise InputError(
            f"{asked} and --cells {cells:,} are past the limits of "
            f"{limits.MAX_CONTENTS:,} contents, {limits.MAX_CELLS:,} cells and "
            f"{limits.MAX_ENTRIES:,} matrix entries."
        )


def _areas(read: Log, earlier: pl.DataFrame, cells: int | None) -> tuple[list[str], pl.Expr]:
    """Return the small cells' names, and a polars expression for the area of each request.

    Area n is small cell n, and area 0 is covered only by the macro station.
    """
    if "cell" not in earlier:
        count = 2 if cells is None else cells
        return [f"cell {n + 1}" for n in range(count)], _spread_over(count, earlier)
    most = _DEFAULT_NAMED_CELLS if cells is None else cells
    busiest = ranked(earlier, "cell", before=2**62)["cell"].head(most)
    names = read.labels("cell", busiest.to_list())
    in_order = sorted(names, key=lambda name: (len(name), name))
    number = {name: n + 1 for n, name in enumerate(in_order)}
    areas = pl.Series([number[name] for name in names], dtype=pl.Int64)
    return in_order, pl.col("cell").replace_strict(busiest, areas, default=0)


def _spread_over(cells: int, earlier: pl.DataFrame) -> pl.Expr:
    """Return an expression that assigns requests to a small cell or the macro area by user hash.

    As in the paper, each small cell gets twice as many users as the macro area. If that leaves
    an area with no request in the training part, higher bits of the hash are tried.
    """
    hashed = pl.col("spread").cast(pl.Int64)
    areas = [(hashed // 2**bit % (2 * cells + 1) + 1) // 2 for bit in range(16)]
    return next((a for a in areas if earlier.select(a.n_unique()).item() > cells), areas[0])


def _fitted(name: str, rates: Array, options: LogNetwork) -> Scenario:
    """Return a Poisson scenario with these rates. Each cell caches its most popular contents."""
    contents = rates.shape[1]
    default_size = max(contents // 2, 1)
    # Prefer a cache of at least 2 contents, because all cache rules act alike on a cache of 1.
    if options.fetch_cost is not None:
        default_size = min(max(contents // 20, 2), default_size)
    size = default_size if options.cache_size is None else min(options.cache_size, contents)
    cells = [
        {
            "rates": own,
            "cache": np.sort(np.argsort(-own, kind="stable")[:size]) + 1,
            "power": options.cell_power,
        }
        for own in rates[1:]
    ]
    keys = {
        "name": name,
        "contents": contents,
        "arrivals": "poisson",
        "weight": options.weight,
        "queue_limit": options.queue_limit or limits.MAX_QUEUE_LIMIT,
        "macro": {"rates": rates[0], "power": options.macro_power},
        "small_cells": cells,
    }
    swaps = {} if options.fetch_cost is None else {"fetch_cost": options.fetch_cost}
    scenario = Scenario(keys | swaps)
    return scenario.replace(action_mode=usable_mode(scenario))


def _default_queue_limit(fitted: Scenario, slot: Array, column: Array, count: Array) -> int:
    """Return a queue limit that is high enough for the busiest period of the whole log.

    The limit is at least 100, and at least four times the most requests that a queue gets in one
    slot. It also covers the most requests that any content gets in a long wait. That wait is twice
    the number of contents or twice the usual time between sends, whichever is longer.
    """
    wait = int(2 * max(fitted.network.shape[1], min(time_scale(fitted), slot.max())))
    # Lay the contents' timelines end to end, with enough space between them that no window of
    # `wait` slots covers two contents. One cumulative sum then counts the requests in every window.
    place = column * (slot.max() + wait + 1) + slot
    order = np.argsort(place, kind="stable")
    place, so_far = place[order], np.append(0, count[order].cumsum())
    gathered = so_far[place.searchsorted(place + wait)] - so_far[:-1]
    return int(min(max(100, 4 * count.max(), gathered.max()), limits.MAX_QUEUE_LIMIT))
