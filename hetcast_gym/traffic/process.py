"""Arrival processes: the interface, and the check on a user's own."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from hetcast_gym.support import Array, InputError, quoted


@runtime_checkable
class ArrivalProcess(Protocol):
    """Requests for parallel streams. The env, the vector env and the simulator all take one."""

    def start(self, rngs: Sequence[Generator]) -> None:
        """Begin afresh with one stream for each generator, the only source of randomness."""

    def draw(self) -> Array:
        """One slot of whole counts `[streams, N+1, M]`: row n is what area n's users ask for."""


def generators(seed: int, streams: int) -> list[Generator]:
    """Stream i is seeded with `seed + i`, as in Gymnasium's vector envs."""
    return [np.random.default_rng(seed + stream) for stream in range(streams)]


class Checked:
    """A user's process, whose every draw is checked before compiled code reads it."""

    def __init__(self, process: ArrivalProcess, shape: tuple[int, int]) -> None:
        if isinstance(process, type) or not isinstance(process, ArrivalProcess):
            raise InputError(
                f"traffic must be an object with start(rngs) and draw(), not {quoted(process)}."
            )
        self._process, self._shape = process, shape

    def start(self, rngs: Sequence[Generator]) -> None:
        self._expected = (len(rngs), *self._shape)
        self._process.start(rngs)

    def draw(self) -> Array:
        arrivals = np.asarray(self._process.draw())
        if arrivals.shape != self._expected or arrivals.dtype.kind not in "iub":
            raise InputError(
                f"traffic.draw() must return integers of shape {self._expected}, "
                f"not {arrivals.dtype} of shape {arrivals.shape}."
            )
        if arrivals.min() < 0 or arrivals.max() >= 2**31:
            raise InputError("traffic.draw() must return counts from 0 to 2**31 - 1.")
        return arrivals.astype(np.int32, order="C")
