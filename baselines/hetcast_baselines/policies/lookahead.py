"""One-step lookahead on afterstate values that are a sum over contents.

Greedy, SSA and the index policy differ only in their values. A decision takes time in proportion
to the number of queues, whatever the number of joint actions.
"""

from collections.abc import Sequence

import numpy as np

from hetcast_baselines.policies import _choice_kernels
from hetcast_baselines.policies.values import ContentValues, Sum, blank_afterstate, numbered, packed
from hetcast_gym.internal import Network, queue_lengths
from hetcast_gym.support import Array


class Lookahead:
    """Minimises w p(u) + the values after service. Ties go to the lowest joint action.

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
        self._costs = _choice_kernels.Costs(
            power=network.weight * network.power[:, 1:][network.cached],
            rents=np.full(network.shape[0], np.inf) if rents is None else rents,
        )

    def __call__(self, queues: Array) -> Array:
        network = self._network
        lengths = queue_lengths(network, queues)
        schedules = np.zeros((len(lengths), network.shape[0]), dtype=np.int64)
        after = blank_afterstate(network)
        _choice_kernels.look_ahead(
            lengths, self._queues, self._values, self._costs, after, schedules
        )
        return schedules


def by_queue(network: Network, tables: Array) -> Lookahead:
    """The lookahead on a sum of per-queue values `[queue, length]`."""
    queues = numbered(network)
    by_content = np.split(tables[queues.members], queues.first_member[1:-1])
    return Lookahead(network, [Sum(each) for each in by_content])
