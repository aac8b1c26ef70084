"""`HetCastEnv`, the Gymnasium environment for a single network."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from hetcast_gym.envs.base import METADATA, EnvBase
from hetcast_gym.model.costs import OUTCOME, slot_cost
from hetcast_gym.model.dynamics import advancer, seed_fading
from hetcast_gym.model.fields import observation_space
from hetcast_gym.model.state import empty_state
from hetcast_gym.rendering import Frame
from hetcast_gym.scenario import ScenarioLike
from hetcast_gym.support import Array
from hetcast_gym.traffic import ArrivalProcess, make_traffic


class HetCastEnv(EnvBase, gym.Env[Any, Any]):
    """Multicast scheduling in a cache-enabled cellular network.

    The observation counts the waiting requests. It is a float32 matrix `[N+1, M]`, with a row for
    the macro station and for each of N small cells, and a column for each of M contents. The action
    chooses what the stations send in this slot (time step). The reward is
    `-(waiting requests + weight * power)`, less any `drop_cost` for each dropped request. Episodes
    never terminate, and `gym.make` truncates them at 1,000 slots.

    If the scenario has a `fetch_cost`, the observation is a dict of `queues` and `cached`, and each
    cell may also swap one cached content for another. With `fading`, it is a dict of `queues` and
    `power_factor`, which multiplies each station's power in this slot.

    >>> env = HetCastEnv("tiny")
    >>> queues, info = env.reset(seed=0, options={"queues": [[3, 1], [2, 0]]})
    >>> queues, reward, terminated, truncated, info = env.step(1)  # the macro station sends 1
    >>> reward, info["served"]
    (-10.0, 5)

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        action_mode: "joint" (`Discrete`) or "factored" (`MultiDiscrete`); by default the
            scenario's own.
        traffic: Your own `ArrivalProcess`, which is copied, in place of the scenario's arrivals.
        render_mode: "ansi", "rgb_array" or "human".
        continuing: Whether a reset without a seed keeps the queues, so that the episodes join into
            one long run. If False, each episode starts from empty queues, and requests that are
            still waiting at its end are never paid for.

    Raises:
        InputError: If an argument is invalid, or there are too many joint actions to list.
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: ScenarioLike = "small",
        *,
        action_mode: str | None = None,
        traffic: ArrivalProcess | None = None,
        render_mode: str | None = None,
        continuing: bool = True,
    ) -> None:
        self._set_up(scenario, action_mode, traffic, render_mode, continuing)
        self._arrivals = make_traffic(self.scenario, traffic)
        self._arrivals_rng: np.random.Generator | None = None
        self.action_space = self._actions.space
        self.observation_space = observation_space(self._network)
        self._state, self._outcome = empty_state(self._network, 1), np.zeros(1, OUTCOME)
        self._bind()
        self._begin({})

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and return the first observation and `info`.

        The queues and the caches carry over from the last episode. With a seed, or if the env is
        not `continuing`, the queues start empty and the caches start as the scenario defines them.

        Args:
            seed: Fixes the arrivals and the fading, whatever the actions are. Without a seed, both
                continue from the last episode.
            options: May set the initial `queues`, `cached` or `power_factor`, each in the form that
                it has in an observation.

        Raises:
            InputError: If the options are not a valid state of the network.
        """
        start = self._start_of(options, 1, seeded=seed is not None)
        super().reset(seed=seed)
        # The arrival process continues across episodes. Only a new generator restarts it.
        keeps_going = not start and self._arrivals_rng is not None
        if self._arrivals_rng is not self.np_random and not keeps_going:
            self._arrivals_rng = self.np_random
            seed_fading(self._network, self._state, [self.np_random])
            self._arrivals.start([self.np_random])
        self._begin(start)
        info = dict(zip(self._network.metrics, np.zeros(1, OUTCOME).item(), strict=False))
        return self._observe(info), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one slot: charge its cost, carry out the action's sends, and add new requests.

        A masked action is still carried out and paid for.

        Returns:
            The tuple `(observation, reward, False, False, info)`. `info` has `delay_cost` (the
            waiting requests), `power_cost` (unweighted), `served`, `dropped` and `action_mask`, and
            also `fetches` if caches change.

        Raises:
            InputError: If the action is outside the action space.
        """
        if self._arrivals_rng is not self._np_random or self._arrivals_rng is None:
            self._draw_from(self.np_random)
        self._schedule = self._actions.decode_one(action, self._state)
        self._advance(self._schedule, self._arrivals.draw())
        info = dict(zip(self._network.metrics, self._outcome.item()))  # noqa: B905  (`strict` is slow)
        cost = slot_cost(self._network.weights, info)
        self._slot += 1
        self._total_cost += cost
        return self._observe(info), -cost, False, False, info

    def branch(self, seed: int | None = None) -> "HetCastEnv":
        """Return a cheap copy for planning, with the same state but different future arrivals.

        The traffic's hidden state, such as the current popularity ranking, is copied too. The same
        `seed` gives the same future. The original env is not affected.
        """
        branch = copy.copy(self)
        branch._state, branch._outcome = self._state.copy(), self._outcome.copy()
        branch._draw_from(np.random.default_rng(seed))
        branch._np_random_seed = -1  # Gymnasium's seed for a generator that was assigned directly.
        branch._viewer = copy.copy(self._viewer)
        branch._bind()
        return branch

    def render(self) -> Any:
        """Return text in "ansi" mode, a `[480, 1120, 3]` image in "rgb_array" mode, or None."""
        frame = Frame(self._observation(), self._schedule[0], self._slot, self._total_cost)
        return self._viewer.show(frame, self.render_mode)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._viewer.close()

    def _draw_from(self, rng: np.random.Generator) -> None:
        """Draw all future arrivals and fading from `rng`, keeping the current state."""
        if self._arrivals_rng is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        self._require_other_futures()
        seed_fading(self._network, self._state, [rng], restart=False)
        self._arrivals = self._arrivals.branched([rng])
        self._arrivals_rng = self._np_random = rng

    def _begin(self, start: dict[str, Array]) -> None:
        self._state.write(start)
        self._schedule = np.zeros((1, self._network.schedule_size), dtype=np.int64)
        self._slot, self._total_cost = 0, 0.0

    def _observe(self, info: dict[str, Any]) -> Any:
        """Return the current observation, and add the action mask to `info`."""
        if self.render_mode == "human":
            self.render()
        info["action_mask"] = self._masks()
        return self._observation()

    def _bind(self) -> None:
        super()._bind()
        self._advance = advancer(self._network, self._state, self._outcome)
