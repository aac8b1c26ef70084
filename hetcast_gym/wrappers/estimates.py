"""Wrappers that add running estimates of the request rates to the observation.

The estimates use only the observed queues and the agent's actions, never the true rates.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from hetcast_gym.model.actions import actions_of, mode_of
from hetcast_gym.model.dynamics import serve
from hetcast_gym.model.fields import fields_of, observation_space
from hetcast_gym.model.network import Network
from hetcast_gym.model.state import (
    as_batch,
    as_options,
    each_part,
    empty_state,
    observation,
    queues_in,
    state_of,
)
from hetcast_gym.support import Array, InputError, kernel
from hetcast_gym.wrappers.base import (
    EVERY_ENV,
    VectorViewWrapper,
    View,
    ViewWrapper,
    native_of,
    not_queues,
)
from hetcast_gym.wrappers.levels import LEVEL_GRID, LevelFilter

# Each queue's request rate has a slow and a fast estimate, which average over about this many
# slots. These constants and the priors below are heuristic.
_SLOW_SLOTS, _FAST_SLOTS = 2000, 25
# The long-run rate estimate adds these requests and slots to its counts, so that it is never 0.
_PRIOR_REQUESTS, _PRIOR_SLOTS = 0.5, 5.0
# The short-run rate estimate adds this many imagined requests, which arrive at the long-run rate.
_FAST_PRIOR_REQUESTS = 2.0


class Estimates(View):
    """Keeps running estimates of each queue's arrival rate, for a batch of runs.

    A slot's arrivals are inferred as the new queue length minus the length left after the sends.
    """

    def __init__(
        self, network: Network, runs: int, mode: str = "factored", levels: bool = False
    ) -> None:
        self._network, self._actions = network, actions_of(network, mode)
        self._has_levels = levels or network.caches_change
        self._sums = np.zeros((runs, 4, *network.shape), dtype=np.float32)
        self._rates = np.zeros((runs, 2, *network.shape), dtype=np.float32)
        facts = {
            "prices": np.where(network.queues.exists, network.send_costs, -1),
            "channels": network.channels,
            "queue_limit": [network.queue_limit],
            "shared_band": [network.shared_band],
        }
        if network.interference:
            facts["rivals"] = [np.isin(range(network.shape[0]), own) for own in network.conflicts]
        if network.caches_change:
            facts["fetch_cost"] = [network.weights.fetch]
        self._facts = {key: np.array(fact, dtype=np.float32) for key, fact in facts.items()}

        def box(low: float, high: float, *shape: int) -> gym.spaces.Box:
            return gym.spaces.Box(low, high, shape, np.float32)

        limit, shape = network.queue_limit, network.shape
        parts: dict[str, Any] = {"rates": box(0, limit, 2, *shape)}
        for field in fields_of(network):
            parts[field.name] = box(0, field.highest(network).max(), *field.shape(network))
        for key, fact in self._facts.items():
            parts[key] = box(-1, 2 * fact.max() + 1, *fact.shape)
        if self._has_levels:
            parts["levels"] = box(0, LEVEL_GRID[-1] + 1, shape[1])
            self._filter = LevelFilter(runs, shape[1])
        self.space = gym.spaces.Dict(parts)
        self.follow_reset(observation(network, empty_state(network, runs)), seeded=True)

    def _count(self, after: Array, reached: Array, played: Array | bool = True) -> None:
        """Update the rate estimates from the queues' growth in one slot, in the envs that `played`.

        `after` holds the lengths that the sends left, and `reached` those that were observed next.
        """
        network, played = self._network, np.full(len(after), played)
        arrived = np.zeros((len(after), network.shape[1]))
        _update(
            reached,
            after,
            played,
            network.queues.exists,
            network.queue_limits,
            self._sums,
            self._rates,
            arrived,
        )
        if self._has_levels:
            self._filter.update(self._rates[:, 0].sum(axis=1), arrived, played)

    def follow_reset(self, observations: Any, seeded: Array | bool) -> None:
        self._state = state_of(self._network, as_batch(self._network, observations))
        if np.any(seeded):
            runs = np.full(len(self._sums), seeded)
            self._sums[runs] = 0
            if self._has_levels:
                self._filter.restart(runs)
            queues = self._as_batch(queues_in(observations))
            self._count(queues, queues, played=False)

    def follow_step(self, actions: Any, observations: Any, info: Any, played: Any) -> None:
        network, state = self._network, self._state
        one, reached = queues_in(observations).ndim == 2, self._as_batch(queues_in(observations))
        actions = np.asarray(actions)[None] if one else actions
        serve(network, state, self._actions.decode(actions, state.envs, state))
        if not one and "final_obs" in info:
            ended = info["_final_obs"]
            reached[ended] = [queues_in(last) for last in info["final_obs"][ended]]
        self._count(queues_in(observation(network, state)), reached, played)
        self.follow_reset(observations, seeded=False)

    def show(self, observation: Any, mask: Any = None, env: int | slice = EVERY_ENV) -> Any:
        seen = as_options(observation)
        batch = seen["queues"].shape[:-2]
        facts = {key: np.full(batch + fact.shape, fact) for key, fact in self._facts.items()}
        if self._has_levels:
            facts["levels"] = self._filter.levels[env].copy()
        return each_part(lambda part: part.astype(np.float32), seen) | {
            "rates": self._rates[env].copy(),
            **facts,
        }

    def _as_batch(self, matrices: Array) -> Array:
        return np.array(matrices, np.float32, order="C").reshape(-1, *self._network.shape)


@kernel()
def _update(
    queues: Array,
    after: Array,
    played: Array,
    exists: Array,
    limits: Array,
    sums: Array,
    rates: Array,
    by_content: Array,
) -> None:
    """Update each queue's long-run (slow) and short-run (fast) `rates` with one slot's arrivals.

    `sums[run]` holds four exponentially decayed counts: requests and slots for the slow estimate,
    then requests and slots for the fast one. The slot's requests for each content are added to
    `by_content[run, M]`, which is set to NaN where a full queue hid them.
    """
    for b in range(len(queues)):
        for n in range(exists.shape[0]):
            for m in range(exists.shape[1]):
                if not exists[n, m]:
                    continue
                # A queue that was already full cannot grow, so its arrivals are not observed.
                if played[b] and after[b, n, m] < limits[n, m]:
                    arrived = max(queues[b, n, m] - after[b, n, m], 0)
                    for first, memory in ((0, _SLOW_SLOTS), (2, _FAST_SLOTS)):
                        sums[b, first, n, m] += arrived - sums[b, first, n, m] / memory
                        sums[b, first + 1, n, m] += 1 - sums[b, first + 1, n, m] / memory
                    by_content[b, m] += arrived
                else:
                    by_content[b, m] = np.nan
                slow = (sums[b, 0, n, m] + _PRIOR_REQUESTS) / (sums[b, 1, n, m] + _PRIOR_SLOTS)
                fast = sums[b, 2, n, m] + _FAST_PRIOR_REQUESTS
                fast /= sums[b, 3, n, m] + _FAST_PRIOR_REQUESTS / slow
                rates[b, 0, n, m], rates[b, 1, n, m] = slow, fast


def _checked_mode(
    wrapper: object, network: Network, observations: gym.Space[Any], actions: gym.Space[Any]
) -> str:
    """Return the env's action mode, or raise if an inner wrapper has changed either space."""
    if observations != observation_space(network):
        raise not_queues(wrapper, observations)
    if actions != actions_of(network, mode := mode_of(actions)).space:
        raise InputError(
            f"{type(wrapper).__name__} must see the env's own actions, to tell what was served: "
            "wrap it first, and put wrappers that change the actions around it."
        )
    return mode


class RateEstimates(ViewWrapper):
    """Observe the queues, running estimates of their arrival rates, and the network's constants.

    The estimates come from how the queues grow, and the true rates are never read. They carry over
    between episodes, and restart when `reset` is given a seed. With N small cells and M contents,
    the observation is a dict of these float32 arrays:

    - `queues`, `[N+1, M]`: the waiting requests.
    - `rates`, `[2, N+1, M]`: each queue's requests per slot, averaged over about the last 2,000
      slots and over about the last 25.
    - `prices`, `[N+1, M]`: each send's cost, weight times mean power, or -1 where there is no
      queue.
    - `channels`, `[N+1]`: the number of contents that each station can send in a slot.
    - `queue_limit`, `[1]`: the largest limit of any queue.
    - `shared_band`, `[1]`: 1 if the cells must be idle while the macro station sends.
    - `levels`, `[M]`: each content's current request rate divided by its 2,000-slot average. It is
      present only with `levels=True`, or if caches change.
    - `cached`, `[N+1, M]`, and `fetch_cost`, `[1]`: present only if caches change.
    - `power_factor`, `[N+1]`: present only under fading.
    - `rivals`, `[N+1, N+1]`: 1 for each pair of stations that may not send together. It is present
      only if cells interfere.

    Args:
        env: A HetCast env whose observations and actions no other wrapper has changed.
        levels: Whether to add `levels`, which a hidden Markov filter estimates from all of a
            content's queues together. It is always added if caches change.
    """

    def __init__(self, env: gym.Env[Array, Any], levels: bool = False) -> None:
        network = env.get_wrapper_attr("scenario").network
        mode = _checked_mode(self, network, env.observation_space, env.action_space)
        super().__init__(env, Estimates(network, 1, mode, levels), levels=levels)


class VectorRateEstimates(VectorViewWrapper):
    """Adds estimated request rates to a vector env's observations, as a batched `RateEstimates`.

    Args:
        env: An env from `gym.make_vec`, in any autoreset mode, whose observations and actions no
            other wrapper has changed.
        levels: Whether to add each content's estimated demand level, as in `RateEstimates`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], levels: bool = False) -> None:
        network = native_of(self, env).scenario.network
        mode = _checked_mode(self, network, env.single_observation_space, env.single_action_space)
        super().__init__(env, Estimates(network, env.num_envs, mode, levels))
