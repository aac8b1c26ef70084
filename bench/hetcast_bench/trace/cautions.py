"""Warnings that a converted log makes a poor benchmark, each with its fix."""

from collections.abc import Iterator

import numpy as np

from hetcast_bench.trace.options import LogNetwork
from hetcast_bench.trace.selection import FEWEST_SCORED_SLOTS, WINDOW_SLOTS, Selection, contents_for

_FEWEST_SCORED = 10  # Warn if the scored part of the log has fewer requests than this.
# Warn if the log's training or scored part has less than this fraction of its requests.
_LEAST_SHARE = 0.02
_ADVISED_COVERAGE = 0.8  # The --coverage to suggest if the kept contents miss most requests.


def cautions(chosen: Selection, options: LogNetwork) -> list[str]:
    return [*_of_split(chosen), *_of_contents(chosen, options), *_of_slots(chosen, options)]


def _of_split(chosen: Selection) -> Iterator[str]:
    requests, fitting = chosen.requests, int(chosen.ranking["early"].sum())
    if not _LEAST_SHARE < fitting / len(requests) < 1 - _LEAST_SHARE:
        moments = np.quantile(requests["time"], [0, 0.5, 1]).astype("M8[us]")
        first, middle, last = moments.astype("M8[s]")
        yield (
            f"{fitting:,} requests fall in the training part and {len(requests) - fitting:,} in "
            f"the scored part. Times run from {first} to {last}, with the median at {middle}. "
            "Remove any stray timestamps, or change --train-share."
        )


def _of_contents(chosen: Selection, options: LogNetwork) -> Iterator[str]:
    requests, scored = len(chosen.requests), chosen.scored
    if most_are_outside := 2 * chosen.outside > requests:
        yield (
            f"{chosen.outside / requests:.0%} of the requests are outside the {len(chosen.kept):,} "
            "kept contents, and are left out. Raise --contents, or give --coverage "
            f"{_ADVISED_COVERAGE}, which keeps {contents_for(chosen.ranking, _ADVISED_COVERAGE):,}."
        )
    later = requests - int(chosen.ranking["early"].sum())
    few_are_scored = scored < max(_FEWEST_SCORED, _LEAST_SHARE * (requests - chosen.outside))
    if 2 * scored < later and (few_are_scored or not most_are_outside):
        count = f"only {scored:,} are" if scored else "none is"
        yield (
            f"Of the {later:,} requests in the later part, {count} scored, because most of them "
            "are for contents that were not kept. Raise --contents or --train-share, or give "
            "--coverage, which can also keep contents that first appear in that part."
        )
    elif few_are_scored:
        yield (
            f"Only {scored:,} requests are scored, which is too few. Lower --train-share, or use a "
            "longer log."
        )
    # Contents that appear only after the training part need no warning if cells can fetch them.
    if options.fetch_cost is None and (late := (chosen.kept["early"] == 0).sum()):
        yield (
            f"{late:,} kept contents first appear in the later part, so their fitted rates are 0. "
            "A lower --coverage leaves them out."
        )


def _of_slots(chosen: Selection, options: LogNetwork) -> Iterator[str]:
    if chosen.load > 1:
        yield (
            f"The network cannot keep up: in {WINDOW_SLOTS} slots, about "
            f"{chosen.load * WINDOW_SLOTS:,.0f} different contents are asked for, and the macro "
            "station sends one a slot. Shorten --slot-seconds if the log's clock is fine enough, "
            "lower --coverage, or take a sample of the users."
        )
    scored, needed = chosen.slots - chosen.train_slots, FEWEST_SCORED_SLOTS * max(chosen.load, 1)
    if options.keeps_the_tail and scored < needed:
        # The factor 0.8 leaves a margin, because the suggested slot length is printed rounded.
        shorter = 0.8 * chosen.slot_seconds * scored / needed
        yield (
            f"Only {scored:,} slots are scored, which is too few for this network's time scale: "
            f"about {needed:,.0f} are needed, or the start and end of the run dominate the cost. "
            f"Shorten --slot-seconds to {shorter:.2g}, lower --train-share, or use a longer log."
        )
