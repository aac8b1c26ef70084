"""The Gymnasium environment."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from hetcast_gym.envs.base import METADATA, EnvBase
from hetcast_gym.model.costs import OUTCOME, slot_cost
from hetcast_gym.model.dynamics import advancer, seed_fading
from hetcast_gym.model.fields import observation_space
from hetcast_gym.model.masks import masker
from hetcast_gym.model.state import each_part, empty_state, observation, observer, rows_of
from hetcast_gym.rendering import Frame
from hetcast_gym.scenario import ScenarioLike
from hetcast_gym.support import Array
from hetcast_gym.traffic import ArrivalProcess, make_traffic


class HetCastEnv(EnvBase, gym.Env[Any, Any]):
    """Multicast scheduling in a cache-enabled cellular network.

    You see how many requests wait: a float32 matrix `[N+1, M]`, for the macro station and N small
    cells by M contents. You choose what the stations send. You pay one for each waiting request,
    plus the weighted power. The task never ends; `gym.make` truncates it at 1,000 slots.

    With a `fetch_cost`, you see a dict of those `queues` and of `cached`, and each cell may also
    swap one content for another. With `fading`, you see a dict of the `queues` and of each
    station's `power_factor`, by which its power is multiplied in this slot.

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
        continuing: Keep the queues through every reset that has no seed. Otherwise each episode
            starts from empty queues, and so costs less than the long run does.

    Raises:
        InputError: If an argument is wrong, or the joint actions are too many to list.
    """

    metadata = METADATA

    def __init__(
        self,
        scenario: ScenarioLike = "small",
        *,
        action_mode: str | None = None,
        traffic: ArrivalProcess | None = None,
        render_mode: str | None = None,
        continuing: bool = False,
    ) -> None:
        self._set_up(scenario, action_mode, traffic, render_mode, continuing)
        self._arrivals = make_traffic(self.scenario, traffic)
        self._arrivals_rng: np.random.Generator | None = None
        self.action_space = self._actions.space
        self.observation_space = observation_space(self._network)
        self._state, self._outcome = empty_state(self._network, 1), np.zeros(1, OUTCOME)
        self._seen = rows_of(observation(self._network, self._state), 0)
        self._mask = np.zeros(self._actions.mask_size, np.int8)
        self._prepare_calls()
        self._begin({})
        self._fill_mask(self._mask)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode, and return the queues and `info`.

        A `seed` fixes the arrivals; without one, the traffic runs on. The queues start as
        `options={"queues": matrix}` says, or else empty, unless the env is `continuing` and there
        is no seed; likewise the option `cached`. The option `power_factor` sets fading channels,
        which otherwise run on as the traffic does. Raises `InputError` for an impossible state.
        """
        start = self._start_of(options, 1, seeded=seed is not None)
        super().reset(seed=seed)
        # Traffic runs on between episodes; only a new generator starts it afresh.
        keeps_going = not start and self._arrivals_rng is not None
        if self._arrivals_rng is not self.np_random and not keeps_going:
            self._arrivals_rng = self.np_random
            seed_fading(self._network, self._state, [self.np_random])
            self._arrivals.start([self.np_random])
        self._begin(start)
        info = dict(zip(self._network.metrics, np.zeros(1, OUTCOME).item(), strict=False))
        return self._observe(info), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play a slot: pay, serve what `action` sends, and add the arrivals.

        Returns the queues, the reward, False, False and `info`, which has `delay_cost`,
        `power_cost`, `served`, `dropped`, `action_mask`, and `fetches` if caches change.
        A masked action is carried out; one
        outside the space raises `InputError`.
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
        """A cheap copy for planning: the same queues and hidden ranking, and another future.

        The same `seed` gives the same future. This env's own is not touched.
        """
        branch = copy.copy(self)
        branch._state, branch._outcome = self._state.copy(), self._outcome.copy()
        branch._draw_from(np.random.default_rng(seed))
        branch._np_random_seed = -1  # as Gymnasium has it for a generator that was set directly
        branch._seen, branch._mask = each_part(np.copy, self._seen), self._mask.copy()
        branch._viewer = copy.copy(self._viewer)
        branch._prepare_calls()
        return branch

    def action_masks(self) -> Array:
        """1 for each action worth taking, as int8; factored masks are concatenated."""
        return self._mask.copy()

    def render(self) -> Any:
        """The network as text (`ansi`) or a `[480, 1120, 3]` picture (`rgb_array`), else None."""
        return self._viewer.show(
            Frame(self._seen, self._schedule[0], self._slot, self._total_cost), self.render_mode
        )

    def close(self) -> None:
        """Close the window, if there is one."""
        self._viewer.close()

    def _draw_from(self, rng: np.random.Generator) -> None:
        """From now on, as after `np_random` has been set."""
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
        """Also puts the mask in `info`."""
        self._fill_seen(self._seen)
        self._fill_mask(self._mask)
        if self.render_mode == "human":
            self.render()
        info["action_mask"] = self._mask.copy()
        seen = self._seen
        return each_part(np.copy, seen) if type(seen) is dict else seen.copy()

    def _prepare_calls(self) -> None:
        """For one env, gathering a kernel's arguments takes longer than running it."""
        network, state = self._network, self._state
        self._advance = advancer(network, state, self._outcome)
        self._fill_seen = observer(network, state)
        self._fill_mask = masker(network, state, self._actions.mask_sends)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(["_advance", "_fill_seen", "_fill_mask"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare_calls()
