"""Arrival processes: the interface, and the stationary, shifting and replayed ones."""

import copy
from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator

from hetcast_gym import _traffic_kernels
from hetcast_gym.errors import InputError, quoted
from hetcast_gym.network import Array
from hetcast_gym.scenario import Scenario, reorderings


@runtime_checkable
class ArrivalProcess(Protocol):
    """Requests for parallel streams. The env, the vector env and the simulator all take one."""

    def start(self, rngs: Sequence[Generator]) -> None:
        """Begin afresh with one stream for each generator, the only source of randomness."""

    def draw(self) -> Array:
        """One slot of whole counts `[streams, N+1, M]`: row n is what area n's users ask for."""


def make_traffic(
    scenario: Scenario, custom: ArrivalProcess | None = None, *, scoring: bool = False
) -> ArrivalProcess:
    """The scenario's own process, or a checked copy of the user's. Both draw int32 counts."""
    if custom is not None:
        return _Checked(copy.deepcopy(custom), scenario.network.shape)
    if scenario._shifting is not None:
        return _Shifting(scenario, scenario._shifting.mean_slots)
    if scenario._replay is not None:
        return _Replay(scenario, scenario._replay.train_slots, scoring)
    return _DrawnAhead(scenario) if scenario.arrivals == "multinomial" else _Stationary(scenario)


def generators(seed: int, streams: int) -> list[Generator]:
    """Stream i is seeded with `seed + i`, as in Gymnasium's vector envs."""
    return [np.random.default_rng(seed + stream) for stream in range(streams)]


class _Stationary:
    def __init__(self, scenario: Scenario) -> None:
        self._law, self._shape = scenario.arrivals, scenario.network.shape
        # Writable copies, because numba dispatches on read-only arrays more slowly.
        self._users, self._rates = scenario.users.copy(), scenario.rates.copy()
        self._popularity = scenario.popularity.copy()
        self._cuts, self._picks = _traffic_kernels.alias_table(self._popularity)

    def start(self, rngs: Sequence[Generator]) -> None:
        self._states = np.array([rng.integers(2**64, dtype=np.uint64) for rng in rngs])
        self._batch_shape = (len(rngs), *self._shape)

    def draw(self) -> Array:
        arrivals = np.zeros(self._batch_shape, np.int32, "F")
        if self._law == "multinomial":
            _traffic_kernels.multinomial(
                self._states, self._users, self._cuts, self._picks, arrivals
            )
        elif self._law == "binomial":
            _traffic_kernels.binomial(self._states, self._users, self._popularity, arrivals)
        else:
            _traffic_kernels.poisson(self._states, self._rates, arrivals)
        return arrivals


class _DrawnAhead(_Stationary):
    """Spares a lone stream a call in every slot, and gives the very same arrivals.

    A multinomial slot takes one number per user, so the next slots' states are known in advance,
    and can be drawn side by side as if they were streams.
    """

    def start(self, rngs: Sequence[Generator]) -> None:
        super().start(rngs)
        self._ready: list[Array] = []
        self._ahead = 1 if len(rngs) > 1 else int(np.clip(2**16 // self._rates.size, 1, 64))
        if self._ahead > 1:
            steps = np.arange(self._ahead, dtype=np.uint64) * np.uint64(self._users.sum())
            self._offsets = steps * _traffic_kernels.STEP
            self._states = self._states + self._offsets
            self._batch_shape = (self._ahead, *self._shape)

    def draw(self) -> Array:
        if self._ahead == 1:
            return super().draw()
        if not self._ready:
            self._ready = list(np.ascontiguousarray(super().draw())[::-1, None])
            self._states = self._states[-1] + self._offsets
        return self._ready.pop()


class _Shifting(_Stationary):
    def __init__(self, scenario: Scenario, mean_slots: float) -> None:
        super().__init__(scenario)
        self._chance, self._orders = 1 / mean_slots, reorderings(scenario)

    def start(self, rngs: Sequence[Generator]) -> None:
        super().start(rngs)
        self._phase = np.array([rng.integers(len(self._orders)) for rng in rngs])

    def draw(self) -> Array:
        arrivals = super().draw()
        _traffic_kernels.shift(self._states, self._phase, self._chance, self._orders, arrivals)
        return arrivals


class _Replay:
    """Training loops over the earlier part from a random slot; scoring plays the later part."""

    def __init__(self, scenario: Scenario, train_slots: int, scoring: bool) -> None:
        assert scenario._requests is not None
        self._log, self._scoring = scenario._requests, scoring
        self._first = train_slots if scoring else 0
        self._length = self._log.slots - train_slots if scoring else train_slots

    def start(self, rngs: Sequence[Generator]) -> None:
        self._at = np.array([0 if self._scoring else rng.integers(self._length) for rng in rngs])

    def draw(self) -> Array:
        log = self._log
        arrivals = np.zeros((len(self._at), *log.shape), dtype=np.int32)
        _traffic_kernels.replay(
            self._first + self._at, log.starts, log.entries, log.counts, arrivals
        )
        self._at = (self._at + 1) % self._length
        return arrivals


class _Checked:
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
