"""Choosing which of a log's contents to keep, and how many seconds a slot lasts.

The *load* is the number of sends per slot that the network needs to keep up with the log. It is
measured as the number of distinct contents requested in a window of slots, divided by the window's
length. The macro station sends one content per slot, so the load should be below 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from hetcast_bench.trace.options import LogNetwork
from hetcast_gym import InputError
from hetcast_gym.internal import limits

# By default, a slot has about this many requests for kept contents, so that one send often serves
# several requests.
_REQUESTS_A_SLOT = 10
_MOST_SLOTS = 50_000  # By default, a log has at most this many slots, to keep scoring quick.
FEWEST_SCORED_SLOTS = 250
"""The fewest slots to score. With fewer, the empty queues at both ends dominate the cost."""
WINDOW_SLOTS = 50
"""The length, in slots, of the windows in which distinct requested contents are counted.

The network keeps up with the log if it can send that many contents within a window.
"""
# The default slot is shortened until at most this many sends per slot are needed.
_TARGET_LOAD = 0.7


@dataclass(frozen=True, eq=False)
class Selection:
    """A log's requests divided into time slots, with the contents that the scenario will keep."""

    requests: pl.DataFrame
    """Every request of the log, with an added column for its `slot`."""
    slot_seconds: float
    slots: int
    train_slots: int
    ranking: pl.DataFrame
    """A table of the log's contents, ordered by their requests in the training period (`early`).

    The column `requests` has each content's total.
    """
    kept: pl.DataFrame
    """The first rows of `ranking`, which are the contents that the scenario keeps."""
    load: float
    """The number of broadcasts per slot that are needed to keep up with the log's requests."""

    @property
    def outside(self) -> int:
        """The number of requests for contents that are not kept."""
        return len(self.requests) - int(self.kept["requests"].sum())

    @property
    def scored(self) -> int:
        """The number of requests in the scored part of the log, for kept contents."""
        return int((self.kept["requests"] - self.kept["early"]).sum())


def select(requests: pl.DataFrame, options: LogNetwork) -> Selection:
    """Choose the slot length, the slot where the training part ends, and the contents to keep."""
    first, last = requests.select(a=pl.min("time"), b=pl.max("time")).row(0)
    if first == last:
        raise InputError("Every request has the same time. Check --time-column.")
    seconds = options.slot_seconds or _slot_seconds(requests, first, last, options)
    length, span = round(seconds * 1e6), (last - first) / 1e6
    slots = (last - first) // length + 1
    if not 2 <= slots <= limits.MAX_SLOTS:
        raise InputError(
            f"The log spans {span:,.0f} seconds, which is {slots:,} slots of {seconds:g} s; from 2 "
            f"to {limits.MAX_SLOTS:,} are allowed. Give a --slot-seconds from "
            f"{_round_up(span / (limits.MAX_SLOTS - 1)):g} to {span:.10g}."
        )
    train_slots = min(max(round(options.train_share * slots), 1), slots - 1)
    ranking = ranked(requests, "content", before=first + train_slots * length)
    in_slots = requests.with_columns(slot=((pl.col("time") - first) // length).cast(pl.Int32))
    kept = _kept(ranking, options)
    load = _load_of(requests, kept["content"], first)(seconds)
    return Selection(in_slots, seconds, slots, train_slots, ranking, kept, load)


def ranked(requests: pl.DataFrame, column: str, before: int) -> pl.DataFrame:
    """Rank the values of a column by how many requests they have before the time `before`.

    Ties are in order of first appearance.
    """
    marked = requests.lazy().drop_nulls(column).with_columns(early=pl.col("time") < before)
    counts = marked.group_by(column).agg(
        requests=pl.len(), early=pl.sum("early"), first=pl.min("time")
    )
    # Three stable sorts are twice as fast as one sort by three keys.
    by_time = counts.collect().sort(column).sort("first", maintain_order=True)
    return by_time.sort("early", descending=True, maintain_order=True)


def contents_for(ranking: pl.DataFrame, share: float) -> int:
    """Return how many top-ranked contents are needed to cover the fraction `share` of requests."""
    covered = ranking["requests"].cast(pl.Int64).cum_sum()
    return int((covered / covered[-1] < share).sum()) + 1


def _kept(ranking: pl.DataFrame, options: LogNetwork) -> pl.DataFrame:
    if options.coverage is not None:
        return ranking.head(contents_for(ranking, options.coverage))
    return ranking.head(options.contents).filter(pl.col("early") > 0)


def _slot_seconds(requests: pl.DataFrame, first: int, last: int, options: LogNetwork) -> float:
    """Return the default length of a slot, in seconds.

    The end of the log's training part is only approximate here, because it is later rounded to a
    slot.
    """
    span = (last - first) / 1e6
    ranking = ranked(requests, "content", first + math.ceil(options.train_share * (last - first)))
    kept = _kept(ranking, options)
    wanted = min(int(kept["requests"].sum()) / _REQUESTS_A_SLOT, _MOST_SLOTS)
    # A slot shorter than the resolution of the timestamps would leave most slots empty.
    tick = int(np.gcd.reduce(requests["time"].to_numpy() - first)) / 1e6
    seconds = min(max(_round_up(span / wanted), tick), span)
    shortest = max(tick, _round_up(span / _MOST_SLOTS))
    load = _load_of(requests, kept["content"], first)
    while seconds > shortest and load(seconds) > _TARGET_LOAD:
        seconds = max(_round_up(seconds / 3), shortest)
    # Scoring enough slots matters more than filling them. The extra slot allows for rounding.
    fewest = min((FEWEST_SCORED_SLOTS + 1) / (1 - options.train_share), _MOST_SLOTS)
    return min(seconds, _round_down(span / fewest))


def _load_of(requests: pl.DataFrame, kept: pl.Series, first: int) -> Callable[[float], float]:
    """Return a function from slot length to the broadcasts per slot that `kept` contents need.

    This is the number of distinct contents in a window of slots, divided by the window's length.
    The windows are weighted by their numbers of requests. If so few contents are kept that they
    cannot exceed the target rate of broadcasts, the function gives an upper bound without counting.
    """
    if len(kept) <= _TARGET_LOAD * WINDOW_SLOTS:
        return lambda _: len(kept) / WINDOW_SLOTS
    requests = requests.select("time", "content").filter(pl.col("content").is_in(kept.implode()))

    def load(seconds: float) -> float:
        window = (pl.col("time") - first) // round(WINDOW_SLOTS * seconds * 1e6)
        by_window = requests.group_by(window).agg(pl.len(), pl.n_unique("content"))
        return float(np.average(by_window["content"], weights=by_window["len"])) / WINDOW_SLOTS

    return load


def _round_up(seconds: float) -> float:
    """Round up to 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(max(seconds, 1e-6)))
    return next(value for k in (1, 2, 5, 10) if (value := float(f"{k}e{power}")) >= seconds)


def _round_down(seconds: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten, but not below a microsecond."""
    power = math.floor(math.log10(seconds := max(seconds, 1e-6)))
    return next(value for k in (5, 2, 1, 0.5) if (value := float(f"{k}e{power}")) <= seconds)
