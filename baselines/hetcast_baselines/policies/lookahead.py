"""One-step lookahead on afterstate values that are a sum over contents.

`greedy`, `ssa` and `index` each supply their own values. A decision takes time in proportion to
the number of queues, whatever the number of joint actions.
"""

import copy
import math
import threading
from collections.abc import Sequence
from itertools import combinations
from typing import Self

import numpy as np

from hetcast_baselines.policies._lookahead_kernels import Setup, Work, look_ahead
from hetcast_baselines.policies._send_kernels import Seen
from hetcast_baselines.policies._value_kernels import PLAN_COUNT, Afterstate
from hetcast_baselines.policies.sends import blank_choice, read, stations_of
from hetcast_baselines.policies.values import ContentValues, Sum, packed
from hetcast_gym.internal import Network
from hetcast_gym.support import Array

ONE_LEVEL = np.empty((0, 0), np.int64)
_FIXED_PRICES = np.empty((0, 0))
# Every macro send is tried if the number of such sends times the number of queues is at most this.
_EXHAUSTIVE = 2000
# The kernels write to a policy's arrays, which its copies share, so threads must take turns. A lock
# inside the policy would keep it from being pickled.
DECIDING = threading.Lock()


class Lookahead:
    """A policy that minimises the weighted power of its sends plus the afterstate values.

    In the paper's model, a tie goes to the joint action with the lowest number.

    Values from a relaxation assume that a send is made as soon as it is *due*, which is when its
    gain exceeds its station's entry in `prices`. In the real network, a station that loses this
    slot makes all its due sends one slot later. So when stations compete for the slot, each also
    counts its *backlog*: the total by which the gains of its due sends exceed the price.
    """

    stationary = True

    def __init__(
        self, network: Network, by_level: Sequence[Sequence[ContentValues]], prices: Array
    ) -> None:
        self._network, self.station_prices = network, prices
        values = packed(network.queues, by_level)
        self._setup = Setup(stations_of(network), values, prices.copy(), _macro_ranks(network))
        self._work = self._blank_work()

    def __call__(self, queues: Array) -> Array:
        return self.at_levels(read(self._network, queues))

    def at_levels(self, seen: Seen, level_of: Array = ONE_LEVEL) -> Array:
        """Return the schedules, using the value tables for the demand `level_of[run, content]`."""
        return self._sends(seen, level_of, _FIXED_PRICES)

    def with_parameters(self, **parameters: Array | float) -> Self:
        """Return a copy that shares this policy's tables, but has these attributes."""
        other = copy.copy(self)
        vars(other).update(parameters)
        return other

    def _sends(self, seen: Seen, level_of: Array, prices: Array) -> Array:
        schedules = np.zeros((len(seen.lengths), len(self._network.station_of)), dtype=np.int64)
        with DECIDING:
            look_ahead(self._setup, self._work, seen, level_of, prices, schedules)
        return schedules

    def _blank_work(self) -> Work:
        (stations, contents), values = self._network.shape, self._setup.values
        after = Afterstate(
            left=np.empty(self._network.queue_count, dtype=np.int32),
            held=np.ones(self._network.queue_count, dtype=np.int8),
            value=np.empty(contents),
            by_plan=np.empty(contents * PLAN_COUNT),
            excess=np.empty(contents, dtype=np.int64),
            scratch=np.empty(stations, dtype=np.int64),
            start=values.start[0].copy(),
            longest=values.longest[0].copy(),
            rows=values.rows[0].copy(),
        )
        ranking = np.empty(self._setup.macro_ranks.max() + 1, dtype=np.int64)
        return Work(after, blank_choice(self._setup.stations), ranking)


class FadingLookahead(Lookahead):
    """A lookahead with afterstate values for each regime, or joint state of the fading channels.

    The values assume that a send is made once it saves more than its price: `charged[regime, N+1,
    M]` in the current regime, and `paid[N+1, M]` on average. A station with several such sends
    needs several slots, in which the regime may change, so they are measured against a blend of the
    two prices. `persistence` is the current regime's fraction of it, and may have an entry for each
    run.
    """

    persistence: Array | float = 0.0

    def __init__(
        self,
        network: Network,
        by_regime: Sequence[Sequence[ContentValues]],
        stations: tuple[int, ...],
        charged: Array,
        paid: Array,
    ) -> None:
        exists = network.queues.exists
        self._charged, self._paid, self._unfaded = (
            (each * exists).sum(axis=-1) / exists.sum(axis=1).clip(1)
            for each in (charged, paid, network.weight * network.power[:, 1:])
        )
        self._fading_stations = stations
        super().__init__(network, by_regime, self._paid)

    def at_levels(self, seen: Seen, level_of: Array = ONE_LEVEL) -> Array:
        fading, contents = self._network.fading, self._network.shape[1]
        assert fading is not None
        regimes = fading.joint_states(seen.fading, self._fading_stations)
        persistence = np.reshape(self.persistence, (-1, 1))
        due = self._paid + persistence * (self._charged[regimes] - self._paid)
        factors = np.take_along_axis(fading.factors, seen.fading, axis=1).T
        prices = np.ascontiguousarray(due - factors * self._unfaded)
        return self._sends(seen, regimes.repeat(contents).reshape(-1, contents), prices)


def _macro_ranks(network: Network) -> Array:
    """List the macro station's candidate sends, naming each content by its rank in benefit.

    The best send comes first. If the macro station shares a band with the cells, the only other is
    silence. On separate bands, a lesser send may leave more for the cells to gain, so a small
    network tries every send.
    """
    channels, contents = int(network.channels[0]), network.shape[1]
    counts = range(min(channels, contents), -1, -1)
    options = [tuple(range(counts[0]))]
    if network.shared_band:
        options.append(())
    elif sum(math.comb(contents, count) for count in counts) * network.queue_count <= _EXHAUSTIVE:
        options = [each for count in counts for each in combinations(range(contents), count)]
    return np.array([(*ranks, *(-1,) * (channels - len(ranks))) for ranks in options])


def by_queue(network: Network, *by_level: Array) -> Lookahead:
    """Return the lookahead policy whose afterstate value is a sum of one term for each queue.

    `by_level` has a table `[queue, length]` of those terms for each demand level.
    """
    queues = network.queues
    by_content = (
        np.split((tables - tables[:, :1])[queues.members], queues.first_member[1:-1])
        for tables in by_level
    )
    values = [[Sum(each) for each in level] for level in by_content]
    return Lookahead(network, values, np.full(network.shape[0], np.inf))
