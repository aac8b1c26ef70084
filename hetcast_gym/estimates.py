"""Running estimates of the arrival rates, from the queues and one's own actions alone."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from hetcast_gym.actions import actions_of
from hetcast_gym.dynamics import serve
from hetcast_gym.network import Network
from hetcast_gym.support import Array, kernel
from hetcast_gym.wrappers import NativeWrapper, require_queues

_SLOW_SLOTS, _FAST_SLOTS = 2000, 25
_PRIOR_REQUESTS, _PRIOR_SLOTS = 0.5, 5.0  # so that a queue with no request yet has a rate above 0
_FAST_PRIOR_REQUESTS = 2.0  # the fast estimate starts from the slow one, as if it had seen these


class Estimator:
    """For a batch of runs. Tell it each slot's schedules, and then show it the next queues."""

    def __init__(self, network: Network, runs: int) -> None:
        self._network, self._sums = network, np.zeros((runs, 4, *network.shape), dtype=np.float32)
        self._after = np.zeros((runs, *network.shape), dtype=np.int32)
        self._queues, self._counting = self._after.copy(), np.zeros(runs, dtype=bool)
        prices = np.where(network.cached, network.weight * network.power[:, 1:], -1)
        facts = {
            "prices": prices,
            "channels": network.channels,
            "queue_limit": [network.queue_limit],
            "shared_band": [network.shared_band],
        }
        if network.interference:
            facts["rivals"] = [np.isin(range(network.shape[0]), own) for own in network.rivals]
        self._facts = {key: np.array(fact, dtype=np.float32) for key, fact in facts.items()}

    @property
    def space(self) -> gym.spaces.Dict:
        def box(low: float, high: float, *shape: int) -> gym.spaces.Box:
            return gym.spaces.Box(low, high, shape, np.float32)

        limit, shape = self._network.queue_limit, self._network.shape
        parts: dict[str, Any] = {"queues": box(0, limit, *shape), "rates": box(0, limit, 2, *shape)}
        for key, fact in self._facts.items():
            parts[key] = box(-1, 2 * fact.max() + 1, *fact.shape)
        return gym.spaces.Dict(parts)

    def forget(self) -> None:
        self._sums[:], self._counting[:] = 0, False

    def served(self, schedules: Array) -> None:
        self._after, self._counting[:] = serve(self._network, self._queues, schedules)[0], True

    def observe(self, queues: Array, restarted: Array | bool = False) -> dict[str, Array]:
        """In runs that have `restarted`, the queues did not follow from the last ones."""
        self._queues = np.array(queues, dtype=np.float32, order="C")
        rates = np.zeros((len(queues), 2, *self._network.shape), dtype=np.float32)
        counting = self._counting & ~np.asarray(restarted)
        cached, limit = self._network.cached, self._network.queue_limit
        _update(self._queues, self._after, counting, cached, limit, self._sums, rates)
        self._counting[:] = False
        facts = {key: np.repeat(fact[None], len(queues), 0) for key, fact in self._facts.items()}
        return {"queues": self._queues.copy(), "rates": rates, **facts}


@kernel()
def _update(
    queues: Array,
    after: Array,
    counting: Array,
    cached: Array,
    limit: int,
    sums: Array,
    rates: Array,
) -> None:
    """`sums[run]` holds fading counts of requests and of slots, slow and then fast."""
    for b in range(len(queues)):
        for n in range(cached.shape[0]):
            for m in range(cached.shape[1]):
                if not cached[n, m]:
                    continue
                # A full queue shows nothing of what came to it.
                if counting[b] and after[b, n, m] < limit:
                    arrived = max(queues[b, n, m] - after[b, n, m], 0)
                    for first, memory in ((0, _SLOW_SLOTS), (2, _FAST_SLOTS)):
                        sums[b, first, n, m] += arrived - sums[b, first, n, m] / memory
                        sums[b, first + 1, n, m] += 1 - sums[b, first + 1, n, m] / memory
                slow = (sums[b, 0, n, m] + _PRIOR_REQUESTS) / (sums[b, 1, n, m] + _PRIOR_SLOTS)
                fast = sums[b, 2, n, m] + _FAST_PRIOR_REQUESTS
                fast /= sums[b, 3, n, m] + _FAST_PRIOR_REQUESTS / slow
                rates[b, 0, n, m], rates[b, 1, n, m] = slow, fast


def _actions_for(network: Network, space: gym.Space[Any]) -> Any:
    return actions_of(network, "joint" if isinstance(space, gym.spaces.Discrete) else "factored")


class RateEstimates(gym.Wrapper[Any, Any, Array, Any], gym.utils.RecordConstructorArgs):
    """Observe the queues, running estimates of their arrival rates, and the network's own facts.

    The estimates come from how the queues grow; the true rates are never read. They last across
    episodes, and start afresh when `reset` is given a seed. The observation is a dict of float32:

        queues       [N+1, M]
        rates        [2, N+1, M]   requests a slot, over about 2,000 slots and about 25
        prices       [N+1, M]      a send's weighted power; -1 where there is no queue
        channels     [N+1]
        queue_limit  [1]
        shared_band  [1]
        rivals       [N+1, N+1]    1 where two stations take turns; only if cells interfere

    Args:
        env: A HetCast env that still observes the queue matrix.
    """

    def __init__(self, env: gym.Env[Array, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        network = env.get_wrapper_attr("scenario").network
        require_queues("RateEstimates", network, env.observation_space)
        self._estimator, self._actions = (
            Estimator(network, 1),
            _actions_for(network, env.action_space),
        )
        self.observation_space = self._estimator.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """As the env's."""
        queues, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._estimator.forget()
        return self._observed(queues), info

    def step(self, action: Any) -> Any:
        """As the env's."""
        queues, *rest = self.env.step(action)
        self._estimator.served(self._actions.decode_one(action))
        return self._observed(queues), *rest

    def action_masks(self) -> Array:
        """The env's own masks, where sb3-contrib looks for them."""
        return self.env.get_wrapper_attr("action_masks")()

    def _observed(self, queues: Any) -> dict[str, Array]:
        return {key: part[0] for key, part in self._estimator.observe(queues[None]).items()}


class VectorRateEstimates(NativeWrapper):
    """`RateEstimates` for the native vector env: each part of the dict gains a batch axis.

    Args:
        env: From `gym.make_vec`, in any autoreset mode, still observing the queue matrices.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        network = self._native.scenario.network
        require_queues("VectorRateEstimates", network, env.single_observation_space)
        self._estimator = Estimator(network, env.num_envs)
        self._actions = _actions_for(network, env.single_action_space)
        self._observe_in(self._estimator.space)
        self._resets_next = self.autoreset_mode is AutoresetMode.NEXT_STEP
        self._ended = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """As the env's."""
        queues, info = self.env.reset(seed=seed, options=options)
        self._ended &= ~np.asarray((options or {}).get("reset_mask", True))
        if seed is not None:
            self._estimator.forget()
        return self._estimator.observe(queues), info

    def step(self, actions: Any) -> Any:
        """As the env's. Under "SameStep", each `final_obs` is such a dict too."""
        queues, rewards, terminated, truncated, info = self.env.step(actions)
        self._estimator.served(self._actions.decode(actions, self.num_envs))
        if "final_obs" in info:
            last, ended = queues.copy(), np.flatnonzero(truncated)
            last[ended] = np.stack(info["final_obs"][ended])
            final = self._estimator.observe(last)
            for b in ended:
                info["final_obs"][b] = {key: part[b] for key, part in final.items()}
        observed = self._estimator.observe(queues, restarted=self._ended)
        self._ended = truncated & self._resets_next
        return observed, rewards, terminated, truncated, info
