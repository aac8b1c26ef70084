"""The vector env that `gym.make_vec` returns, which steps all its envs in compiled loops."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hetcast_gym.envs.base import METADATA, EnvBase
from hetcast_gym.model.costs import OUTCOME, slot_cost
from hetcast_gym.model.dynamics import advance, end_slot, seed_fading, serve
from hetcast_gym.model.fields import observation_space
from hetcast_gym.model.state import empty_state, rows_of
from hetcast_gym.rendering import Frame
from hetcast_gym.scenario import ScenarioLike
from hetcast_gym.spaces import batched
from hetcast_gym.support import Array, InputError, choices, quoted, require_count
from hetcast_gym.support.arrays import keep_freed_memory
from hetcast_gym.support.limits import MAX_BATCH_ENTRIES
from hetcast_gym.traffic import ArrivalProcess, generators, make_traffic
from hetcast_gym.traffic.paced import Paced


def seeded_envs(seed: int | Sequence[int | None] | None, count: int) -> Array:
    """Return a boolean for each env that says whether `reset(seed=seed)` gives it a seed."""
    if seed is None or isinstance(seed, int | np.integer):
        return np.full(count, seed is not None)
    if len(seed) != count:
        raise InputError(f"Give one seed, or {count} (one per env), not {len(seed)}.")
    return np.array([each is not None for each in seed])


def idle_where(resting: Array, actions: Any) -> Any:
    """Return `actions`, changed to idling for each env that `resting` marks as autoresetting.

    Gymnasium ignores the action of a step that only resets an env, so that action may be invalid.
    """
    if np.array(actions, object).shape[:1] != resting.shape:
        return actions
    pairs = zip(resting, actions, strict=True)
    return [np.zeros(np.shape(action), int) if rests else action for rests, action in pairs]


class HetCastVectorEnv(EnvBase, VectorEnv[Any, Array, Array]):
    """Many copies of `HetCastEnv` stepped at once, with observations `[num_envs, N+1, M]`.

    >>> envs = HetCastVectorEnv(2, "tiny")
    >>> queues, info = envs.reset(seed=0, options={"queues": [[3, 1], [2, 0]]})
    >>> envs.step(np.array([0, 1]))[1].tolist()  # The first env idles, and the second sends.
    [-6.0, -10.0]

    Args:
        num_envs: The number of copies of the network.
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        action_mode: "joint" or "factored"; by default the scenario's own.
        traffic: Your own `ArrivalProcess`, with one stream for each env.
        render_mode: "ansi", "rgb_array" or "human".
        max_episode_steps: The slot at which an episode is truncated; None for never.
        autoreset_mode: "NextStep", "SameStep" or "Disabled", as in Gymnasium.
        continuing: Whether a reset without a seed keeps the queues, so that the episodes join into
            one long run. If False, each episode starts from empty queues, and requests that are
            still waiting at its end are never paid for.

    Raises:
        InputError: If an argument is invalid, or the envs together would have more than 500
            million queue and mask entries.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "small",
        *,
        action_mode: str | None = None,
        traffic: ArrivalProcess | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        continuing: bool = True,
    ) -> None:
        require_count("num_envs", num_envs)
        if max_episode_steps not in (None, -1):
            require_count("max_episode_steps", max_episode_steps)
        modes = [mode.value for mode in AutoresetMode]
        if getattr(autoreset_mode, "value", autoreset_mode) not in modes:
            raise InputError(
                f"Unknown autoreset_mode {quoted(autoreset_mode)}. {choices(autoreset_mode, modes)}"
            )
        self._set_up(scenario, action_mode, traffic, render_mode, continuing)
        entries = self._network.queues.exists.size + self._actions.mask_size
        if num_envs * entries > MAX_BATCH_ENTRIES:
            raise InputError(
                f"num_envs: {num_envs:,} of this network are past the limit of "
                f"{MAX_BATCH_ENTRIES:,} queue and mask entries."
            )
        keep_freed_memory()
        self.num_envs = num_envs
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_action_space = self._actions.space
        self.single_observation_space = observation_space(self._network)
        self.action_space = batched(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._everyone = np.ones(num_envs, dtype=bool)
        self._arrivals = Paced(make_traffic(self.scenario, traffic), self._everyone)
        self._started, self._generator_was_set = False, False
        self._horizon = max_episode_steps if max_episode_steps not in (None, -1) else 2**62
        self._state, self._batch = empty_state(self._network, num_envs), (num_envs,)
        self._bind()
        places = self._network.queues.of_request.ravel() * self._state.lengths.shape[1]
        self._request_places = places.astype(np.uint32)
        self._schedules = np.zeros((num_envs, self._network.schedule_size), dtype=np.int64)
        # All envs share one step counter and the time of the next truncation, so that a step need
        # not update a counter per env.
        self._clock, self._deadline = 0, self._horizon
        self._began = np.zeros(num_envs, dtype=np.int64)
        self._returns = np.zeros(num_envs)
        self._ended: Array | None = None
        self._info_keys = [(name, "_" + name) for name in self._network.metrics]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start new episodes, and return the observations and `info`.

        Args:
            seed: With an integer s, env i gets the same arrivals as a single env seeded with
                `s + i`. A list gives each env its own seed. An env whose seed is None continues its
                arrival process.
            options: May set the initial `queues`, `cached` or `power_factor`, with one value for
                all envs or one per env. `reset_mask`, a boolean per env, resets only some envs. A
                mask that leaves envs out cannot be combined with a seed.
        """
        seeded = seeded_envs(seed, self.num_envs)
        starts = [
            (envs, self._start_of(options, self.num_envs, seeded=is_seeded))
            for envs, is_seeded in [(seeded, True), (~seeded, False)]
            if envs.any()
        ]
        chosen = np.asarray((options or {}).get("reset_mask", self._everyone))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, one per env.")
        if seeded.any() and not chosen.all():
            raise InputError("A seed cannot be combined with a reset_mask that leaves envs out.")
        if seeded.any() or not self._started:
            self._start_traffic(seed, seeded)
        for envs, start in starts:
            self._restart(chosen & envs, start)
        return self._observe(np.zeros(self.num_envs, OUTCOME), chosen)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one slot in every env, given a row of `actions` each, and return batched results."""
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self._generator_was_set:
            self._draw_from_new_generator()
        ended = self._ended
        if ended is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded('Reset truncated envs with options={"reset_mask": ...}.')
        if ended is not None:
            actions = idle_where(ended, actions)
        self._schedules = self._actions.decode(actions, self.num_envs, self._state)
        outcome = self._play(resting=ended)
        rewards = slot_cost(self._network.weights, outcome)
        np.negative(rewards, out=rewards)
        self._clock += 1
        if self.render_mode:
            self._returns += rewards
        if ended is not None:
            outcome[ended], rewards[ended] = 0, 0
            self._restart(ended, self._start_of(None, self.num_envs, seeded=False))
        truncated = np.zeros(self.num_envs, bool)
        observations, info = self._observe(outcome, self._everyone)
        if self._clock >= self._deadline:
            truncated = self._due()
            self._ended = truncated.copy()
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                observations, info = self._reset_at_once(observations, info, outcome, truncated)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    @property
    def np_random(self) -> np.random.Generator:
        """The random generator. Setting it keeps the current states and changes future arrivals."""
        return super().np_random

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._np_random, self._np_random_seed, self._generator_was_set = rng, -1, True

    def render(self) -> Any:
        """Return a tuple with each env's frame. In "human" mode, show only the first env."""
        shown = range(1 if self.render_mode == "human" else self.num_envs)
        slots = self._clock - self._began
        seen = self._observation()
        frames = tuple(
            self._viewer.show(
                Frame(rows_of(seen, b), self._schedules[b], int(slots[b]), -self._returns[b]),
                self.render_mode,
            )
            for b in shown
        )
        return None if frames[0] is None else frames

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if there is one."""
        if hasattr(self, "_viewer"):  # Gymnasium 1.1 also closes an env whose constructor raised.
            self._viewer.close()

    def _generators(self, seed: int | Sequence[int | None] | None) -> list[np.random.Generator]:
        if seed is None:
            return self.np_random.spawn(self.num_envs)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            return generators(int(seed), self.num_envs)
        rngs = [self.np_random.spawn(1)[0] if s is None else np.random.default_rng(s) for s in seed]
        # As with one seed for all envs, `np_random_seed` reports the first env's.
        super().reset(seed=next((int(each) for each in seed if each is not None), None))
        return rngs

    def _draw_from_new_generator(self) -> None:
        """Draw all future arrivals and fading from the `np_random` that was assigned."""
        self._require_other_futures()
        rngs = self._generators(None)
        seed_fading(self._network, self._state, rngs, restart=False)
        self._arrivals, self._generator_was_set = self._arrivals.branched(rngs), False

    def _start_traffic(self, seed: int | Sequence[int | None] | None, seeded: Array) -> None:
        whole = seeded.all() or not self._started
        if self._generator_was_set and not whole:
            self._draw_from_new_generator()
        process = self._arrivals.process if whole else make_traffic(self.scenario, self.traffic)
        rngs = self._generators(seed)
        seed_fading(self._network, self._state, rngs, seeded | whole)
        process.start(rngs)
        self._arrivals = Paced(process, seeded | whole, self._arrivals)
        self._started, self._generator_was_set = True, False

    def _play(self, resting: Array | None) -> Array:
        """Advance the envs by one slot, and return their costs and request counts for `info`.

        `resting` marks the envs that spend this step on a "NextStep" autoreset. Their arrivals and
        fading do not advance.
        """
        network, state = self._network, self._state
        if resting is not None and resting.all():
            return np.zeros(self.num_envs, OUTCOME)
        arrivals = self._arrivals
        if resting is not None:
            channels = state.fading[:, resting], state.fading_counters[resting]
            outcome = advance(network, state, self._schedules, arrivals.draw(resting))
            state.fading[:, resting], state.fading_counters[resting] = channels
            return outcome
        if (direct := arrivals.direct(state.lengths)) is None:
            return advance(network, state, self._schedules, arrivals.draw())
        outcome = serve(network, state, self._schedules)
        direct.add_to(state.lengths.reshape(-1), self._request_places)
        end_slot(network, state, outcome)
        return outcome

    def _restart(self, chosen: Array, start: dict[str, Array]) -> None:
        self._state.write(start, chosen)
        self._schedules[chosen], self._returns[chosen] = 0, 0
        self._began[chosen] = self._clock
        self._deadline = int(self._began.min()) + self._horizon
        self._ended = self._due() if self._clock >= self._deadline else None

    def _due(self) -> Array:
        return self._clock - self._began >= self._horizon

    def _observe(self, outcome: Array, present: Array) -> tuple[Array, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        info = {"action_mask": self._masks(), "_action_mask": present.copy()}
        for name, flag in self._info_keys:
            info[name], info[flag] = outcome[name], present.copy()
        return self._observation(), info

    def _reset_at_once(
        self, last: Array, last_info: dict[str, Any], outcome: Array, ended: Array
    ) -> tuple[Array, dict[str, Any]]:
        final = np.full(self.num_envs, None, dtype=object)
        for b in np.flatnonzero(ended):
            final[b] = rows_of(last, b)
        self._restart(ended, self._start_of(None, self.num_envs, seeded=False))
        outcome = outcome.copy()
        outcome[ended] = 0
        observations, info = self._observe(outcome, self._everyone)
        final_info = {k: ended.copy() if k[0] == "_" else v for k, v in last_info.items()}
        return observations, info | {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": final_info,
            "_final_info": ended.copy(),
        }
