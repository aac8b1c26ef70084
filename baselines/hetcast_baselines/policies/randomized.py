"""The paper's randomized base policy (Definition 2, with the choices of Section VII)."""

import numpy as np

from hetcast_baselines.bounds import _queue_kernels
from hetcast_baselines.exact.laws import queue_laws
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array

_RAREST_CLEARING = 1e-12  # a queue that is never cleared has no finite values


class RandomizedPolicy:
    """Picks a tier; each of its stations then idles, or sends a content by its popularity."""

    def __init__(self, scenario: Scenario, macro_chance: float, idle_chance: float) -> None:
        if not (0 <= macro_chance <= 1 and 0 <= idle_chance <= 1):
            raise InputError("macro_chance and idle_chance must lie between 0 and 1.")
        self.scenario, self._macro_chance = scenario, macro_chance
        wanted = scenario.popularity * scenario.network.cached
        total = wanted.sum(axis=1, keepdims=True)
        # What it does and how it is scored both follow from this, so they cannot part.
        self._cumulative = ((1 - idle_chance) * wanted / np.where(total > 0, total, 1)).cumsum(
            axis=1
        )
        self.reset(0)

    @property
    def sending(self) -> Array:
        """`[N+1, M]`: the chance that a station sends a content in any slot."""
        chances = np.diff(self._cumulative, prepend=0)
        chances[0] *= self._macro_chance
        chances[1:] *= 1 - self._macro_chance
        return chances

    @property
    def tier_shares(self) -> Array:
        """The chance that the macro station sends, and that any cell does."""
        busy = self._cumulative[:, -1]
        by_cells = (1 - self._macro_chance) * (1 - (1 - busy[1:]).prod())
        return np.array([self._macro_chance * busy[0], by_cells])

    def reset(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, queues: Array) -> Array:
        stations, contents = self._cumulative.shape
        draws = self._rng.random((stations + 1, len(queues)))
        picks = [row.searchsorted(draws[n], "right") for n, row in enumerate(self._cumulative)]
        on_air = (draws[-1, :, None] < self._macro_chance) == (np.arange(stations) == 0)
        return (np.transpose(picks) + 1) % (contents + 1) * on_air

    def queue_values(self, scenario: Scenario) -> tuple[Array, Array]:
        """Each queue's clearing chance c, and its expected next value W `[queue, length]`.

        These are Lemma 4's per-queue values. The queue's long-run mean length is c W(0).
        """
        network = scenario.network
        cleared = self.sending + (np.arange(len(self.sending)) > 0)[:, None] * self.sending[0]
        clearing = np.maximum(cleared[network.cached], _RAREST_CLEARING)
        laws = queue_laws(scenario)
        expected = np.empty((network.queue_count, network.queue_limit + 1))
        _queue_kernels.randomly_cleared(laws, clearing, expected)
        return clearing, expected


def randomized(
    scenario: ScenarioLike, macro_chance: float = 0.5, idle_chance: float = 0.3
) -> RandomizedPolicy:
    """The paper's base policy: pick a tier, whose stations then idle or send by popularity.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        macro_chance: The chance of the macro tier.
        idle_chance: The chance that a station of the chosen tier idles.

    Raises:
        InputError: If a chance is not between 0 and 1.
    """
    return RandomizedPolicy(load_scenario(scenario).fitted(), macro_chance, idle_chance)
