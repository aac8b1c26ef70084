"""A request log, binned into time slots and stored sparsely, and its .npz file format."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetcast_gym.support import Array, PathLike, ReadOnlyArrays, open_archive, write_archive
from hetcast_gym.support.limits import MAX_SLOTS


@dataclass(frozen=True, eq=False)
class Requests(ReadOnlyArrays):
    """The request counts of a log, in compressed sparse rows with one row per time slot.

    For k from `starts[t]` up to `starts[t + 1]`, slot t has `counts[k]` requests at entry
    `entries[k]` of the flattened `[N+1, M]` matrix of areas by contents.
    """

    shape: tuple[int, int]
    starts: Array
    entries: Array
    counts: Array

    @property
    def slots(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def checksum(self) -> str:
        """A hash of the log. Saved scenario files store it, so its formula must never change."""
        digest = hashlib.sha256()
        for part in (self.shape, self.starts, self.entries, self.counts):
            digest.update(np.asarray(part, dtype="<i8").tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: PathLike) -> None:
        arrays = {"starts": self.starts, "entries": self.entries, "counts": self.counts}
        write_archive(path, "requests", {"shape": self.shape}, arrays)


@dataclass(frozen=True, eq=False)
class Replay:
    """A request log used as traffic. The slots after `train_slots` are held out for scoring."""

    requests: Requests
    train_slots: int
    clear_at_end: bool = True
    """Whether a score includes the cost of serving the requests still waiting when the log ends."""


def load_requests(path: PathLike) -> Requests:
    with open_archive(path, "requests") as (header, arrays):
        stations, contents = map(int, header["shape"])
        starts, entries, counts = (
            arrays[name].astype(np.int64, casting="safe")
            for name in ("starts", "entries", "counts")
        )
        # The numba kernels index with the log's arrays without bounds checks, so check them here.
        if not (
            starts.ndim == 1
            and 2 <= len(starts) <= MAX_SLOTS + 1
            and starts[0] == 0
            and (np.diff(starts) >= 0).all()
            and entries.shape == counts.shape == (starts[-1],)
            and ((entries >= 0) & (entries < stations * contents)).all()
            and ((counts >= 0) & (counts < 2**31)).all()
        ):
            raise ValueError("its arrays do not agree with each other")
    return Requests((stations, contents), starts, entries, counts)
