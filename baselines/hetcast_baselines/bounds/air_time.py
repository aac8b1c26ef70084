"""The constraints that the bounds relax, and what their prices add to a send."""

import numpy as np

from hetcast_gym.internal import Network
from hetcast_gym.support import Array


class AirTime:
    """In every slot, `usage @ sends <= 1`, where `sends` counts each station's sends.

    Of an exclusive set at most one station is on air, and it sends at most once on each channel.
    """

    def __init__(self, network: Network) -> None:
        from scipy import sparse

        sets = network.exclusive_sets
        stations, starts = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
        most_sends = np.minimum(network.channels, network.cached.sum(axis=1)).clip(1)
        self.usage = sparse.csr_array(
            (1 / most_sends[stations], stations, starts), shape=(len(sets), network.shape[0])
        )
        """`[set, N+1]`: the share of the set's slot that one send takes."""
        self.sets = self.usage.shape[0]
        self.power = network.weight * network.power[:, 1:]
        """`[N+1, M]`: weighted."""
        self._by_station = self.usage.T.tocsr()

    def rents(self, prices: Array) -> Array:
        """`[..., N+1]`: what each station pays for a send's air time, at `prices[..., set]`."""
        return (self._by_station @ prices.T).T

    def send_prices(self, prices: Array) -> Array:
        """`[..., N+1, M]`: what a send costs, in weighted power and air time."""
        return self.power + self.rents(prices)[..., np.newaxis]

    def overdraft(self, sends: Array) -> Array:
        """`[set]`: by how much the stations' mean sends a slot break each constraint."""
        return self.usage @ sends - 1
