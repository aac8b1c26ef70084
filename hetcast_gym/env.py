"""The Gymnasium environment."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from hetcast_gym.actions import make_actions
from hetcast_gym.dynamics import advance, checked_queues, rules_of
from hetcast_gym.network import Network
from hetcast_gym.rendering import RENDER_MODES, Frame, Viewer
from hetcast_gym.scenario import Scenario, ScenarioLike, load_scenario
from hetcast_gym.support import Array, InputError, choices, quoted
from hetcast_gym.traffic import ArrivalProcess, make_traffic


class PlainSpec:
    """Keeps an env's `spec` fit for JSON, from which Minari and others make the env again."""

    scenario: Scenario
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` made it. A scenario that was not given as text appears as its keys."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            keywords = dict(spec.kwargs)
            if not isinstance(keywords.get("scenario", ""), str):
                keywords["scenario"] = self.scenario.to_dict()
            if isinstance(keywords.get("autoreset_mode"), AutoresetMode):
                keywords["autoreset_mode"] = keywords["autoreset_mode"].value
            spec = replace(spec, kwargs=keywords)
        self._spec = spec


class HetCastEnv(PlainSpec, gym.Env[Array, Any]):
    """Multicast scheduling in a cache-enabled cellular network.

    You see how many requests wait: a float32 matrix `[N+1, M]`, for the macro station and N small
    cells by M contents. You choose what the stations send. You pay one for each waiting request,
    plus the weighted power. The task never ends; `gym.make` truncates it at 1,000 slots.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        action_mode: "joint" (`Discrete`) or "factored" (`MultiDiscrete`); by default the
            scenario's own.
        traffic: Your own `ArrivalProcess`, which is copied, in place of the scenario's arrivals.
        render_mode: "ansi", "rgb_array" or "human".

    Raises:
        InputError: If an argument is wrong, or the joint actions are too many to list.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "small",
        *,
        action_mode: str | None = None,
        traffic: ArrivalProcess | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.render_mode = render_mode
        self._network = self.scenario.network
        self._rules = rules_of(self._network)
        self._actions = make_actions(self._network, action_mode or self.scenario.action_mode)
        self._traffic = make_traffic(self.scenario, traffic)
        self._traffic_rng: np.random.Generator | None = None
        self._viewer = Viewer(self.scenario, render_mode, self.metadata["render_fps"])
        self.action_space = self._actions.space
        self.observation_space = queue_space(self._network)
        self._begin(None)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, and return the queues and `info`.

        A `seed` fixes the arrivals; without one, the traffic runs on. The queues start empty, or as
        `options={"queues": matrix}` says. Raises `InputError` if that matrix is no possible state.
        """
        self._begin(options)
        super().reset(seed=seed)
        # Traffic runs on between episodes; only a new generator starts it afresh.
        if self._traffic_rng is not self.np_random:
            self._traffic_rng = self.np_random
            self._traffic.start([self.np_random])
        return self._observe(0.0, 0.0, 0.0, 0.0)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Play a slot: pay, serve what `action` sends, and add the arrivals.

        Returns the queues, the reward, False, False and `info`, which has `delay_cost`,
        `power_cost`, `served`, `dropped` and `action_mask`. A masked action is carried out; one
        outside the space raises `InputError`.
        """
        if self._traffic_rng is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        self._schedule = self._actions.decode_one(action)
        outcome = advance(self._rules, self._queues, self._schedule, self._traffic.draw())
        reward, delay, power, served, dropped = outcome.ravel().tolist()
        self._slot += 1
        self._total_cost -= reward
        observation, info = self._observe(delay, power, served, dropped)
        return observation, reward, False, False, info

    def action_masks(self) -> Array:
        """1 for each action worth taking, as int8; factored masks are laid end to end."""
        return self._actions.masks(self._queues)[0]

    def render(self) -> Any:
        """The network as text (`ansi`) or a `[480, 1120, 3]` picture (`rgb_array`), else None."""
        return self._viewer.show(
            Frame(self._queues[0], self._schedule[0], self._slot, self._total_cost)
        )

    def close(self) -> None:
        """Close the window, if there is one."""
        self._viewer.close()

    def _begin(self, options: dict[str, Any] | None) -> None:
        self._queues = initial_queues(self._network, options, 1)
        self._schedule = np.zeros((1, len(self._network.station_of)), dtype=np.int64)
        self._slot, self._total_cost = 0, 0.0

    def _observe(
        self, delay: float, power: float, served: float, dropped: float
    ) -> tuple[Array, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        return self._queues[0].astype(np.float32), {
            "delay_cost": delay,
            "power_cost": power,
            "served": int(served),
            "dropped": int(dropped),
            "action_mask": self.action_masks(),
        }


def queue_space(network: Network) -> gym.spaces.Box:
    return gym.spaces.Box(0, network.queue_limit, network.shape, np.float32)


def initial_queues(network: Network, options: dict[str, Any] | None, batch: int) -> Array:
    # Other keys pass, since wrappers and env checkers send their own; a likely typo does not.
    for key in options or {}:
        if key != "queues" and str(key).lower().startswith("que"):
            raise InputError(f"Unknown reset option {quoted(key)}. {choices(key, ['queues'])}")
    if options and options.get("queues") is not None:
        return checked_queues(network, options["queues"], batch)
    return np.zeros((batch, *network.shape), dtype=np.int32)
