"""One-step lookahead on afterstate values that are a sum over contents.

Greedy, SSA and the index policy differ only in their values. A decision takes time in proportion
to the number of queues, whatever the number of joint actions.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hetcast_baselines.policies import _choice_kernels
from hetcast_baselines.policies.turns import turns_of
from hetcast_baselines.policies.values import ContentValues, Sum, blank_afterstate, numbered, packed
from hetcast_gym.internal import Network, limits, queue_lengths
from hetcast_gym.support import Array

_EXHAUSTIVE = 2000  # macro options times queues


class Lookahead:
    """Minimises w p(u) + the values after service. In the paper's model, ties go to the lowest
    joint action.

    Values from a relaxation assume that a send is made as soon as it is *due*: when it gains more
    than its station's entry in `rents`. In truth a station that loses this slot makes all its due
    sends a slot later. So its claim to the slot also counts what each gains above the rent.
    """

    stationary = True

    def __init__(
        self, network: Network, by_content: Sequence[ContentValues], rents: Array | None = None
    ) -> None:
        self._network, self._queues = network, numbered(network)
        self._values = packed(self._queues, by_content)
        self._turns = turns_of(network)
        self._stations = _choice_kernels.Stations(
            first_channel=network.first_channel,
            power=network.weight * network.power[:, 1:][network.cached],
            rents=np.full(network.shape[0], np.inf) if rents is None else rents,
            shared_band=network.shared_band,
            macro_options=_macro_options(network),
        )

    def __call__(self, queues: Array) -> Array:
        lengths = queue_lengths(self._network, queues)
        schedules = np.zeros((len(lengths), len(self._network.station_of)), dtype=np.int64)
        _choice_kernels.look_ahead(
            lengths,
            self._queues,
            self._values,
            self._stations,
            self._turns,
            blank_afterstate(self._network),
            self._blank_scratch(),
            schedules,
        )
        return schedules

    def _blank_scratch(self) -> _choice_kernels.Scratch:
        network, ranks = self._network, self._stations.macro_options.max() + 1
        return _choice_kernels.Scratch(
            macro_gains=np.empty(ranks),
            macro_picks=np.empty(ranks, dtype=np.int64),
            gains=np.empty(limits.MAX_CHANNELS),
            picks=np.empty(limits.MAX_CHANNELS, dtype=np.int64),
            claims=np.empty(network.shape[0]),
            on_air=np.ones(network.shape[0], dtype=bool),
            best_from=np.empty(self._turns.first_node[-1] + 1),
            trial=np.empty(len(network.station_of), dtype=np.int64),
        )


def _macro_options(network: Network) -> Array:
    """The macro station's best sends come first. On one band, the only other option is silence.

    On its own band, a lesser send may leave the cells more to gain. A small network tries them all.
    """
    channels, contents = int(network.channels[0]), network.shape[1]
    counts = range(min(channels, contents), -1, -1)
    options = [tuple(range(counts[0]))]
    if network.shared_band:
        options.append(())
    elif sum(math.comb(contents, count) for count in counts) * network.queue_count <= _EXHAUSTIVE:
        options = [each for count in counts for each in combinations(range(contents), count)]
    return np.array([(*ranks, *(-1,) * (channels - len(ranks))) for ranks in options])


def by_queue(network: Network, tables: Array) -> Lookahead:
    """The lookahead on a sum of per-queue values `[queue, length]`."""
    queues = numbered(network)
    by_content = np.split(tables[queues.members], queues.first_member[1:-1])
    return Lookahead(network, [Sum(each) for each in by_content])
