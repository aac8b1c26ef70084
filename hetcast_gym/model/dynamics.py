"""The queue dynamics for a batch of envs (the paper's equations (3) and (4)).

The envs and the simulator all use this module. In a slot, the waiting requests and the power are
measured first. Then the served queues are emptied, the cache swaps are made, the arrivals are
added, and each queue is cut to its limit. Last, any fading chains make a transition. No function
here checks its arguments.

>>> from hetcast_gym import load_scenario
>>> network = load_scenario("tiny").network
>>> state = state_of(network, np.array([[[4, 10], [2, 0]]]))
>>> arrivals = np.array([[[1, 0], [0, 1]]], np.int32)
>>> advance(network, state, np.array([[1, 0]]), arrivals).item()  # the fields of OUTCOME
(16.0, 4.0, 6, 1, 0)
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hetcast_gym.model import _dynamics_kernels
from hetcast_gym.model.costs import OUTCOME
from hetcast_gym.model.network import Network
from hetcast_gym.model.state import Observation, State, observation, state_of
from hetcast_gym.support import Array


def advance(network: Network, state: State, schedules: Array, arrivals: Array) -> Array:
    """Advance `state` by one slot in place, and return each env's metrics as `OUTCOME` records."""
    outcome = np.empty(state.envs, OUTCOME)
    advancer(network, state, outcome)(schedules, arrivals)
    return outcome


def advancer(network: Network, state: State, outcome: Array) -> Callable[[Array, Array], None]:
    """Return a function of `(schedules, arrivals)` that advances `state` by one slot in place.

    It writes the slot's metrics to `outcome`. The kernel's other arguments are gathered only once.
    """
    queues = network.queues
    tables = network.station_of, queues.of_send, network.power, queues.of_request
    as_bytes = outcome.view(np.uint8)  # numba is slow to infer the type of a record array.
    advance_queues = partial(
        _dynamics_kernels.advance, state.lengths, state.held, *tables, queues.limit, as_bytes
    )

    def advance_with_fading(schedules: Array, arrivals: Array) -> None:
        advance_queues(schedules, arrivals)
        _measure_faded_power(network, state, schedules, outcome)
        _move_fading(network, state)

    return advance_with_fading if network.fading else advance_queues


def serve(network: Network, state: State, schedules: Array) -> Array:
    """Empty the served queues and swap cached contents, in place. Return the slot's metrics."""
    outcome = np.empty(state.envs, OUTCOME)
    _dynamics_kernels.serve(
        state.lengths,
        state.held,
        schedules,
        network.station_of,
        network.queues.of_send,
        network.power,
        outcome,
    )
    _measure_faded_power(network, state, schedules, outcome)
    return outcome


def end_slot(network: Network, state: State, outcome: Array) -> None:
    """Finish a slot after `serve`, once the traffic has added its arrivals directly to the queues.

    This cuts each queue to its limit, records the dropped requests, and advances the fading.
    """
    _dynamics_kernels.cut_at_limit(state.lengths, network.queues.limit, outcome)
    _move_fading(network, state)


def _measure_faded_power(network: Network, state: State, schedules: Array, outcome: Array) -> None:
    if network.fading:
        tables = network.fading.factors, network.station_of, network.power
        _dynamics_kernels.measure_faded_power(
            state.fading, *tables, schedules, outcome["power_cost"]
        )


def _move_fading(network: Network, state: State) -> None:
    if network.fading:
        _dynamics_kernels.move_fading(state.fading, state.fading_counters, network.fading.at_most)


def seed_fading(
    network: Network,
    state: State,
    rngs: Sequence[np.random.Generator],
    envs: Any = slice(None),
    *,
    restart: bool = True,
) -> None:
    """Seed the fading of the chosen `envs` from their generators.

    The generators are not advanced, so a seed gives the same arrivals with and without fading. With
    `restart`, the fading states are also drawn anew from their stationary distribution.
    """
    if network.fading is None:
        return
    own = (np.random.default_rng([_next_integer(rng), 1]) for rng in rngs)
    counters, first_draws = np.array(
        [rng.integers(2**64, size=2, dtype=np.uint64) for rng in own]
    ).T
    state.fading_counters[envs] = counters[envs]
    if restart:
        at_most = network.fading.at_most
        drawn = np.full(state.fading.shape, at_most.shape[1] - 1, np.int8)
        _dynamics_kernels.move_fading(drawn, first_draws.copy(), at_most)
        state.fading[:, envs] = drawn[:, envs]


def _next_integer(rng: np.random.Generator) -> int:
    """Return the generator's next integer without advancing it. A copy of it would be slow."""
    before, integer = rng.bit_generator.state, int(rng.integers(2**63))
    rng.bit_generator.state = before
    return integer


def look_ahead(network: Network, state: State, schedules: Array) -> tuple[State, Array]:
    """Return the state that the schedules would leave before new arrivals, and their metrics.

    `state` itself is not changed.
    """
    after = state.copy()
    return after, serve(network, after, schedules)


def afterstates(network: Network, observations: Observation, schedules: Array) -> Observation:
    """Return the observations just after the schedules are carried out, before new arrivals."""
    state = state_of(network, observations)
    serve(network, state, schedules)
    return observation(network, state)
