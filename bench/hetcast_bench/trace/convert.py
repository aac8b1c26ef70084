"""From a log to two scenarios. Contents, cells, caches and rates come from its earlier part."""

import math
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hetcast_bench.trace import output
from hetcast_bench.trace.options import LogFormat, LogNetwork
from hetcast_bench.trace.reader import Log, read_log
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import Requests, limits, usable_mode
from hetcast_gym.support import Array, PathLike, write_csv, write_json

_REQUESTS_A_SLOT = 10  # of all contents, by default: enough for multicast to pay
_DEFAULT_SLOTS = 50_000  # at most, so that scoring stays quick
_DEFAULT_NAMED_CELLS = 16


@dataclass(frozen=True)
class Conversion:
    requests: int
    contents: int
    """Like `requests`, of the whole log, before any cut."""
    kept_contents: int
    outside: int
    """Requests for contents that were not kept."""
    cells: list[str]
    slots: int
    train_slots: int
    slot_seconds: float
    skipped: int
    """Broken rows; `skipped_rows` shows the first of them."""
    ignored: int
    """Titles, headers, comments and empty rows."""
    read_as: dict[str, str | None]
    warnings: list[str]
    skipped_rows: list[dict[str, Any]] = field(repr=False)


def convert_log(
    log: PathLike,
    out: PathLike,
    network: LogNetwork | None = None,
    log_format: LogFormat | None = None,
    *,
    overwrite: bool = False,
) -> Conversion:
    """Turn a request log into a scenario that replays it, and one fitted to it.

    Args:
        log: The log's path.
        out: The folder for replay.toml, fitted.toml, contents.csv, traffic.png and trace.json.
        network: The network to build around it.
        log_format: How to read it, where that cannot be worked out.
        overwrite: Replace files in `out` even if they were edited since a conversion wrote them.

    Returns:
        The counts and warnings that trace.json holds.

    Raises:
        InputError: If the log is unreadable or ambiguous, with the option that settles it;
            or if an edited file would be lost.
    """
    from hetcast_bench.trace.plot import draw_traffic

    options, folder = network or LogNetwork(), Path(out)
    _check_size(options.contents, options.cells or 0)
    if Path(log).resolve() in [(folder / name).resolve() for name in output.FILES]:
        raise InputError(f"{log} would be overwritten. Choose another folder to write to.")
    if not overwrite:
        output.refuse_edits(folder)
    read = read_log(Path(log), log_format or LogFormat())
    slot_seconds, slots, table = _in_slots(read.requests, options.slot_seconds)
    train_slots = min(max(round(options.train_share * slots), 1), slots - 1)
    earlier = pl.col("slot") < train_slots
    kept = _commonest(table.filter(earlier), "content", options.contents)
    cells, area = _areas(read, table.filter(earlier), options.cells)
    shape = len(cells) + 1, len(kept)
    _check_size(len(kept), len(cells))

    rank = pl.col("content").replace_strict(
        kept, range(len(kept)), default=None, return_dtype=pl.Int64
    )
    placed = table.select("slot", entry=area * len(kept) + rank).drop_nulls()
    slot, entry, count = (
        c.to_numpy().astype(np.int64)
        for c in placed.group_by("slot", "entry").len().sort("slot", "entry")
    )
    requests = Requests(shape, np.searchsorted(slot, np.arange(slots + 1)), entry, count)
    early = slot < train_slots
    rates = np.bincount(entry[early], count[early], math.prod(shape)).reshape(shape) / train_slots
    fitted = _fitted(Path(log).name.partition(".")[0][:150] or "log", rates, count[early], options)

    names, totals = read.labels("content", kept), np.bincount(entry % len(kept), count, len(kept))
    popularity = table["content"].value_counts()["count"].sort(descending=True).to_numpy()
    result = Conversion(
        requests=len(table),
        contents=len(popularity),
        kept_contents=len(kept),
        outside=len(table) - len(placed),
        cells=cells,
        slots=slots,
        train_slots=train_slots,
        slot_seconds=slot_seconds,
        skipped=read.skipped,
        ignored=read.ignored,
        read_as=read.layout.describe(),
        warnings=_lopsided(table, train_slots),
        skipped_rows=read.examples,
    )
    listing = [
        {"content": m + 1, "id": names[m], "requests": int(totals[m])} for m in range(len(kept))
    ]
    loads = np.bincount(table["slot"].to_numpy(), minlength=slots), np.bincount(slot, count, slots)
    with tempfile.TemporaryDirectory() as scratch:
        staged = Path(scratch)
        requests.save(staged / "replay.requests.npz")
        replay = {"file": str(staged / "replay.requests.npz"), "train_slots": train_slots}
        fitted.replace(name=f"{fitted.name}-replay", replay=replay).save(staged / "replay.toml")
        fitted.replace(name=f"{fitted.name}-fitted").save(staged / "fitted.toml")
        write_csv(staged / "contents.csv", listing)
        draw_traffic(
            staged / "traffic.png", popularity, len(kept), loads, train_slots, slot_seconds
        )
        write_json(staged / "trace.json", vars(result))
        output.publish(staged, folder, overwrite=overwrite)
    return result


def _check_size(contents: int, cells: int) -> None:
    if (
        contents > limits.MAX_CONTENTS
        or cells > limits.MAX_CELLS
        or contents * (cells + 1) > limits.MAX_ENTRIES
    ):
        raise InputError(
            f"--contents {contents:,} and --cells {cells:,} are past the limits of "
            f"{limits.MAX_CONTENTS:,} contents, {limits.MAX_CELLS:,} cells and "
            f"{limits.MAX_ENTRIES:,} matrix entries."
        )


def _in_slots(requests: pl.DataFrame, seconds: float | None) -> tuple[float, int, pl.DataFrame]:
    first, last = requests.select(a=pl.min("time"), b=pl.max("time")).row(0)
    span = (last - first) / 1e6
    if span == 0:
        raise InputError("Every request has the same time. Check --time-column.")
    if seconds is None:
        # No shorter than the clock's tick, which would leave most slots empty.
        tick = int(np.gcd.reduce(requests["time"].to_numpy() - first)) / 1e6
        wanted = min(max(len(requests) / _REQUESTS_A_SLOT, 4), _DEFAULT_SLOTS)
        seconds = min(max(_round_up(span / wanted), tick), span)
    length = round(seconds * 1e6)
    slots = (last - first) // length + 1
    if not 2 <= slots <= limits.MAX_SLOTS:
        raise InputError(
            f"The log spans {span:,.0f} seconds, which is {slots:,} slots of {seconds:g} s; from 2 "
            f"to {limits.MAX_SLOTS:,} are allowed. Give a --slot-seconds from "
            f"{_round_up(span / (limits.MAX_SLOTS - 1)):g} to {span:.10g}."
        )
    slot = ((pl.col("time") - first) // length).cast(pl.Int32)
    return seconds, slots, requests.with_columns(slot=slot)


def _lopsided(table: pl.DataFrame, train_slots: int) -> list[str]:
    fitting = int((table["slot"] < train_slots).sum())
    if 0.02 < fitting / len(table) < 0.98:
        return []
    first, middle, last = np.quantile(table["time"], [0, 0.5, 1]).astype("M8[us]").astype("M8[s]")
    return [
        f"{fitting:,} requests are fitted and {len(table) - fitting:,} scored. Times run from "
        f"{first} to {last}, with the median at {middle}: remove any stray ones, or change "
        "--train-share."
    ]


def _round_up(seconds: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(max(seconds, 1e-6)))
    return next(value for k in (1, 2, 5, 10) if (value := float(f"{k}e{power}")) >= seconds)


def _commonest(table: pl.DataFrame, column: str, most: int) -> list[int]:
    counted = table.drop_nulls(column).group_by(column).agg(pl.len(), pl.min("time"))
    order = ["len", "time", column]
    top = counted.top_k(most, by=order, reverse=[False, True, True])
    return top.sort(order, descending=[True, False, False])[column].to_list()


def _areas(read: Log, earlier: pl.DataFrame, cells: int | None) -> tuple[list[str], pl.Expr]:
    """The small cells' names, and each request's area; area 0 is outside them all."""
    if read.layout.cell is None:
        count = 2 if cells is None else cells
        # As in the paper, a small cell has twice the users of the macro area.
        area = (pl.col("spread").cast(pl.Int64) % (2 * count + 1) + 1) // 2
        return [f"cell {n + 1}" for n in range(count)], area
    busiest = _commonest(earlier, "cell", _DEFAULT_NAMED_CELLS if cells is None else cells)
    if not busiest:
        return [], pl.lit(0)
    named = sorted(
        zip(read.labels("cell", busiest), busiest, strict=True), key=lambda c: (len(c[0]), c[0])
    )
    number = {code: n + 1 for n, (_, code) in enumerate(named)}
    codes = pl.Series(list(number), dtype=pl.UInt64)
    area = pl.col("cell").replace_strict(
        codes, list(number.values()), default=0, return_dtype=pl.Int64
    )
    return [name for name, _ in named], area


def _fitted(name: str, rates: Array, counts: Array, options: LogNetwork) -> Scenario:
    contents = rates.shape[1]
    size = (
        max(contents // 2, 1) if options.cache_size is None else min(options.cache_size, contents)
    )
    # Room for the largest burst, and for the busiest content to wait for every other one twice.
    room = max(100, 4 * counts.max(), 2 * contents * rates.sum(axis=0).max())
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
        "queue_limit": options.queue_limit or min(math.ceil(room), limits.MAX_QUEUE_LIMIT),
        "macro": {"rates": rates[0], "power": options.macro_power},
        "small_cells": cells,
    }
    scenario = Scenario(keys)
    return scenario.replace(action_mode=usable_mode(scenario))
