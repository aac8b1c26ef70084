"""Arrivals for a vector env after a reset that gave new seeds to only some of its envs."""

from collections.abc import Sequence

from numpy.random import Generator

from hetcast_gym.support import Array
from hetcast_gym.traffic.paced import Paced


class Spliced:
    """Combines arrival processes, so that each env takes its arrivals from one of them.

    A *part* is a process with a boolean mask of its envs. Every process draws for all envs, and the
    draws outside its mask are discarded.
    """

    def __init__(self, parts: list[tuple[Paced, Array]]) -> None:
        self._parts = parts

    @classmethod
    def of(cls, running: "Paced | Spliced", seeded: Paced, chosen: Array) -> "Spliced":
        """Use the `seeded` process for the `chosen` envs, and `running` for the other envs."""
        parts = running._parts if isinstance(running, Spliced) else [(running, ~chosen)]
        kept = [(part, streams & ~chosen) for part, streams in parts if (streams & ~chosen).any()]
        return cls([*kept, (seeded, chosen)])

    def branched(self, rngs: Sequence[Generator]) -> "Spliced":
        return Spliced([(part.branched(rngs), streams) for part, streams in self._parts])

    def draw(self, resting: Array | None = None) -> Array:
        arrivals = self._parts[0][0].draw(resting).copy()
        for part, streams in self._parts[1:]:
            arrivals[streams] = part.draw(resting)[streams]
        return arrivals
