"""A network without its traffic: all that an agent may know before it interacts.

Notation, as in the paper: N small cells and the macro station 0; M contents, numbered from 1.
A queue matrix Q is `[N+1, M]`, with content m in column m-1. A schedule u has an entry for each
channel, station by station: the content that it sends, or 0 for idle. With one channel each, as in
the paper, it is `[N+1]`. Where caches change, each cell's fetch follows, and then each cell's
eviction, with 0 for none.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hetcast_gym.model.costs import METRICS, Weights, send_outcomes, slot_cost
from hetcast_gym.model.fading import Fading
from hetcast_gym.model.queues import QueueTable, queue_table
from hetcast_gym.support import Array, ReadOnlyArrays, read_only


@dataclass(frozen=True, eq=False)
class Network(ReadOnlyArrays):
    """The stations, their queues and costs, and which of them may be on air together.

    >>> from hetcast_gym import load_scenario
    >>> network = load_scenario("two-cells").network
    >>> network.queue_count, network.cliques, network.send_costs[:, 0].tolist()
    (7, ((0, 1), (0, 2)), [8.0, 2.0, 0.0])
    """

    cached: Array
    """`[N+1, M]`, true where a station holds a content when a run begins."""
    power: Array
    """p(n, m) as `[N+1, M+1]`, before any fading. Column 0 is for idling, which is free."""
    weights: Weights
    queue_limits: Array
    """`[N+1, M]`: each queue's limit. Where there is no queue, it holds the largest limit."""
    channels: Array
    """`[N+1]`: how many different contents each station may send in a slot."""
    shared_band: bool
    """Whether the small cells are silent while the macro station sends."""
    interference: tuple[tuple[int, ...], ...]
    """The maximal cliques of two or more cells that interfere with each other."""
    caches_change: bool = False
    """Whether each cell may swap one content for another in every slot."""
    fading: Fading | None = None
    """The stations' channels, if any of them fades."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.cached.shape[0], self.cached.shape[1]

    @property
    def weight(self) -> float:
        """w, the price of power in units of delay."""
        return self.weights.power

    @cached_property
    def queue_limit(self) -> int:
        """The largest limit of any queue."""
        return int(self.queue_limits.max())

    @cached_property
    def observed(self) -> tuple[str, ...]:
        """The names of the fields that an observation has. `fields` defines them."""
        present = {"queues": True, "cached": self.caches_change, "power_factor": self.fading}
        return tuple(name for name, is_observed in present.items() if is_observed)

    @property
    def send_outcomes(self) -> Array:
        """`[N+1, M]`. Under fading, the power is its long-run mean."""
        factors = self.fading.mean_factors[:, np.newaxis] if self.fading else 1
        return send_outcomes(self.power[:, 1:] * factors)

    @cached_property
    def send_costs(self) -> Array:
        """`[N+1, M]`: what each send adds to the cost of its slot, on average over any fading."""
        return read_only(slot_cost(self.weights, self.send_outcomes))

    @cached_property
    def queues(self) -> QueueTable:
        """A station has a queue for each content that it can ever send."""
        return queue_table(self.cached | self.caches_change, self.queue_limits)

    @property
    def queue_count(self) -> int:
        return self.queues.size

    @cached_property
    def metrics(self) -> tuple[str, ...]:
        """The fields of a slot's outcome that `info` reports."""
        return METRICS if self.caches_change else METRICS[:-1]

    @cached_property
    def cache_sizes(self) -> Array:
        """`[N+1]`. Caches stay full."""
        return read_only(self.cached.sum(axis=1))

    @cached_property
    def schedule_size(self) -> int:
        return len(self.station_of) + 2 * (self.shape[0] - 1) * self.caches_change

    @cached_property
    def can_swap(self) -> Array:
        """`[N+1]`: whether a station has something both to fetch and to evict."""
        sizes = self.cache_sizes
        return read_only((sizes > 0) & (sizes < self.shape[1]) & self.caches_change)

    @cached_property
    def placement_count(self) -> int:
        """The ways in which the caches can be filled."""
        sizes = self.cache_sizes[self.can_swap].tolist()
        return math.prod(math.comb(self.shape[1], size) for size in sizes)

    def at_power_factors(self, factors: Array) -> "Network":
        """The network without fading, in which each station keeps its entry of `factors[N+1]`."""
        return replace(self, power=self.power * factors[:, np.newaxis], fading=None)

    @cached_property
    def state_count(self) -> Any:
        """A whole number; infinite past 10,000 digits, which would take long to work out."""
        sides = np.append(self.queues.limit + 1, self.fading.sizes if self.fading else 1)
        if np.log10(sides).sum() > 10_000:
            return math.inf
        return math.prod(sides.tolist()) * self.placement_count

    @cached_property
    def station_of(self) -> Array:
        """`[channel]`: whose it is."""
        return read_only(np.repeat(np.arange(self.shape[0]), self.channels))

    @cached_property
    def first_channel(self) -> Array:
        """`[N+2]`: where each station's entries begin in a schedule, and last its length."""
        return read_only(np.append(0, self.channels.cumsum()))

    @cached_property
    def cliques(self) -> tuple[tuple[int, ...], ...]:
        """The maximal cliques of the conflict graph, which joins stations that cannot be on air
        together. At most one station of a clique is on air, and every station is in some."""
        contested = set(itertools.chain(*self.interference))
        alone = [(cell,) for cell in range(1, self.shape[0]) if cell not in contested]
        cells = sorted([*self.interference, *alone])
        if self.shared_band and cells:
            return tuple((0, *each) for each in cells)
        return ((0,), *cells)

    @cached_property
    def conflicts(self) -> tuple[tuple[int, ...], ...]:
        """Each station's neighbours in the conflict graph."""
        found: list[set[int]] = [set() for _ in range(self.shape[0])]
        for stations in self.cliques:
            for station in stations:
                found[station].update(stations)
        return tuple(tuple(sorted(others - {own})) for own, others in enumerate(found))

    @cached_property
    def conflicts_csr(self) -> tuple[Array, Array]:
        """For kernels: where each station's neighbours begin, `[N+2]`, and the neighbours."""
        neighbours = np.fromiter(itertools.chain(*self.conflicts), np.int64)
        return read_only(np.cumsum([0, *map(len, self.conflicts)])), read_only(neighbours)

    @cached_property
    def is_the_papers(self) -> bool:
        """Whether it has one channel a station, one band, no interference and fixed caches."""
        one_band = self.shared_band or self.shape[0] == 1
        return bool(
            (self.channels == 1).all()
            and one_band
            and not self.interference
            and not self.caches_change
        )

    @cached_property
    def action_count(self) -> Any:
        """|U|, the joint actions. With interference or swaps, infinite past a million."""
        if not self.can_swap.any():
            return self.send_count
        swaps, cells = 1 + self.shape[1] * (self.shape[1] - 1), int(self.can_swap.sum())
        return math.inf if cells * math.log10(swaps) > 6 else self.send_count * swaps**cells

    @cached_property
    def send_count(self) -> Any:
        """The feasible choices of sends."""
        sends = [
            sum(math.comb(size, count) for count in range(1, channels + 1))
            for size, channels in zip(
                np.diff(self.queues.first_at).tolist(), self.channels.tolist(), strict=True
            )
        ]
        by_cells = self._cells_choices(sends)
        if by_cells == math.inf:
            return math.inf
        return sends[0] + by_cells if self.shared_band else (sends[0] + 1) * by_cells

    def _cells_choices(self, sends: list[int]) -> Any:
        """Count them cell by cell, apart for each set of later cells that they silence."""
        if not self.interference:
            return math.prod(count + 1 for count in sends[1:])
        ways = Counter({frozenset[int](): 1})
        for cell in range(1, self.shape[0]):
            before, ways = ways, Counter()
            later = {other for other in self.conflicts[cell] if other > cell}
            for silenced, count in before.items():
                ways[silenced - {cell}] += count
                if sends[cell] and cell not in silenced:
                    ways[silenced | later] += count * sends[cell]
            if ways.total() > 10**6:
                return math.inf
        return ways.total()

    def acts_like(self, other: "Network") -> bool:
        """Whether it has the same queues and the same actions."""
        return (
            np.array_equal(self.queues.exists, other.queues.exists)
            and np.array_equal(self.channels, other.channels)
            and self.cliques == other.cliques
            and self.caches_change == other.caches_change
            and np.array_equal(self.can_swap, other.can_swap)
        )

    def by_queue(self, by_area: Array) -> Array:
        """`queues.routed`, as matrices `[..., N+1, M]`."""
        matrices = np.zeros_like(by_area)
        matrices[..., self.queues.exists] = self.queues.routed(by_area)
        return matrices

    # Programs reach these through `Scenario.network`, by the names that they were released under.
    exclusive_sets = property(lambda self: self.cliques)
    figures = property(lambda self: self.metrics)
    rivals = property(lambda self: self.conflicts)
    queue_of = property(lambda self: self.queues.of_request)
