"""The data of one rendered frame, shared by the text and image renderers."""

from dataclasses import dataclass

import numpy as np

from hetcast_gym.model.network import Network
from hetcast_gym.model.state import Observation, as_options, queues_in
from hetcast_gym.support import Array


@dataclass(frozen=True)
class Frame:
    """The current observation, the previous slot's schedule, and the episode's cost so far."""

    observation: Observation
    schedule: Array
    slot: int
    total_cost: float

    @property
    def queues(self) -> Array:
        return queues_in(self.observation).astype(int)

    def cached(self, network: Network) -> Array:
        return as_options(self.observation).get("cached", network.cached) > 0

    @property
    def power_labels(self) -> list[str]:
        """A label such as "x2.8" for each station's power factor, or no labels without fading."""
        return [f"x{factor:.3g}" for factor in as_options(self.observation).get("power_factor", ())]

    def has_poor_channel(self, network: Network) -> Array:
        """Return, for each station, whether fading makes its power higher than average now."""
        if network.fading is None:
            return np.zeros(network.shape[0], bool)
        return self.observation["power_factor"] > network.fading.mean_factors.astype(np.float32)

    def swaps(self, network: Network) -> dict[int, tuple[int, int]]:
        """Return `{cell: (fetched, evicted)}` for the cells that changed their cache."""
        by_cell = self.schedule[len(network.station_of) :].reshape(2, -1).T.tolist()
        return {n: (fetched, evicted) for n, (fetched, evicted) in enumerate(by_cell, 1) if fetched}

    @property
    def summary(self) -> str:
        average = self.total_cost / self.slot if self.slot else 0.0
        return f"slot {self.slot}   waiting {self.queues.sum():,}   average cost {average:,.2f}"

    def sent(self, network: Network) -> list[list[int]]:
        """Return, for each station, the content that each of its channels sent (0 for idle)."""
        return [part.tolist() for part in np.split(self.schedule, network.first_channel[1:])[:-1]]


def station_name(station: int) -> str:
    return f"cell {station}" if station else "macro"
