"""The limits on which stations may send in the same slot, and their Lagrange multipliers."""

import numpy as np

from hetcast_gym.internal import Network
from hetcast_gym.support import Array


class AirTime:
    """The constraints on simultaneous sends, written as `usage @ sends <= 1` in every slot.

    `sends` counts each station's sends. There is one constraint for each *clique*, which is a
    maximal set of stations that all conflict with each other. At most one station of a clique may
    be on air, and it sends at most once on each of its frequency channels.
    """

    def __init__(self, network: Network) -> None:
        from scipy import sparse

        cliques = network.cliques
        stations, starts = np.concatenate(cliques), np.cumsum([0, *map(len, cliques)])
        self.most_sends = np.minimum(network.channels, np.diff(network.queues.first_at)).clip(1)
        """`[station]`: the greatest number of sends that the station can make in one slot."""
        self.usage = sparse.csr_array(
            (1 / self.most_sends[stations], stations, starts),
            shape=(len(cliques), network.shape[0]),
        )
        """`[clique, station]`: the fraction of the clique's air time in a slot that one send uses.
        """
        self.cliques, self._send_costs = len(cliques), network.send_costs
        self._by_station = self.usage.T.tocsr()

    def station_prices(self, prices: Array) -> Array:
        """Return each station's Lagrange multiplier for one send, `[..., station]`.

        `prices` has a multiplier for each set of stations that cannot send at once.
        """
        return (self._by_station @ prices.T).T

    def send_prices(self, prices: Array, send_costs: Array | None = None) -> Array:
        """Return each send's cost plus its Lagrange multiplier, `[..., station, content]`.

        The cost is the send's weighted power, unless `send_costs` gives another.
        """
        costs = self._send_costs if send_costs is None else send_costs
        return costs + self.station_prices(prices)[..., np.newaxis]

    def violation(self, sends: Array) -> Array:
        """Return how far the stations' `sends` per slot exceed each limit on simultaneous sends.

        An entry is positive if that set of conflicting stations is overused, and negative if it has
        air time to spare.
        """
        return self.usage @ sends - 1
