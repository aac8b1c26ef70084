"""Tuning a policy's few parameters by grid search. A *trial* is one setting of them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from hetcast_baselines.policies.training_windows import TrainingWindows
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import (
    declared,
    first_state,
    make_traffic,
    play_slots,
    slot_cost,
    time_scale,
)
from hetcast_gym.support import Array, progress_bar


class Round(NamedTuple):
    """One grid of parameter settings to simulate, centred on the best setting so far."""

    reach: Sequence[int]
    """For each parameter, how many steps the grid extends in each direction."""
    factor: float
    """The factor by which one step multiplies a parameter."""


Arrivals = Callable[[Sequence[np.random.Generator]], Iterator[Array]]
"""A function from each stream's random generator to each slot's requests `[stream, N+1, M]`."""
Usual = TypeVar("Usual", bound=Policy)
Other = TypeVar("Other", bound=Policy)
FEW_QUEUES = 100
"""With at most this many queues, it is affordable to compare whole policies by simulation."""
TUNING_SEED = 3_000_000
_MOST_QUEUE_SLOTS = 3_000_000  # Each setting is simulated for up to about this many slots x queues.
_LOG_ALLOWANCE = 3  # A log may be simulated this many times longer, as most queues are empty.
_FEWEST_SLOTS, _USUAL_SLOTS, _MOST_SLOTS = 600, 2000, 50_000
_MOST_STREAMS, _FADING_STREAMS = 12, 4
_CLEAR_GAIN = 0.98  # A policy replaces the usual one only below this fraction of its cost.


def known_model(scenario: Scenario) -> Scenario:
    """Return the scenario that a policy may plan on: itself under churn, else its fitted model."""
    return scenario if scenario.churn else scenario.fitted()


def tuning_model(scenario: Scenario) -> Scenario:
    """Return the scenario on which a rule is tuned.

    For a request log this is the log itself, whose training part has bursts and trends that the
    fitted model lacks.
    """
    return scenario if scenario.replay and scenario.replay.train_slots else known_model(scenario)


def tuned(
    model: Scenario,
    make: Callable[[Array], Policy],
    start: Sequence[float],
    rounds: Sequence[Round],
    arrivals: Arrivals | None = None,
) -> tuple[tuple[float, ...], float]:
    """Search ever finer grids from `start`, and return the best parameters and their cost.

    `make(parameters[parameter, run])` must give a policy that plays each run with its own
    parameters.
    """
    best = np.array(start, dtype=float)
    with progress_bar("tuning a policy, round", len(rounds)) as report:
        for done, (reach, factor) in enumerate(rounds):
            steps = np.indices(2 * np.array(reach) + 1).reshape(len(best), -1) - np.c_[[*reach]]
            # Settings near the best so far come first, so that a tie changes the parameters least.
            steps = steps[:, np.argsort(np.abs(steps).sum(axis=0), kind="stable")]
            trials = best[:, np.newaxis] * factor**steps
            costs = trial_costs(model, make, trials, TUNING_SEED + done, arrivals)
            best = trials[:, costs.argmin()]
            report(done + 1)
    return tuple(best.tolist()), float(costs.min())


def unless_beaten(
    model: Scenario, usual: Usual, other: Other, *traffics: Arrivals | None
) -> Usual | Other:
    """Return `other` if it costs clearly less than `usual` on the same arrivals, else `usual`.

    The costs are summed over the `traffics`. None, the default, stands for the model's own.
    """

    def cost(policy: Policy) -> float:
        total = 0.0
        for arrivals in traffics or [None]:
            total += trial_costs(model, lambda _: policy, np.zeros((0, 1)), arrivals=arrivals)[0]
            declared(policy).reset(0)
        return total

    return other if cost(other) < _CLEAR_GAIN * cost(usual) else usual


def trial_costs(
    model: Scenario,
    make: Callable[[Array], Policy],
    trials: Array,
    seed: int = TUNING_SEED,
    arrivals: Arrivals | None = None,
) -> Array:
    """Return the average cost of each column of parameters in `trials`, on the same arrivals."""
    network, count, (streams, slots) = model.network, trials.shape[1], _size_of_runs(model)
    rngs = [np.random.default_rng(seed + 1000 * stream) for stream in range(streams)]
    # All settings played on one stream share its generator, and so meet the same fading too.
    state = first_state(network, [rng for rng in rngs for _ in range(count)])
    if model.replay:
        windows = TrainingWindows(model, streams, slots)
        drawn = windows.arrivals()
        if network.caches_change:
            state.held[:-1] = windows.first_caches().reshape(-1, 1)
    else:
        drawn = arrivals(rngs) if arrivals else _arrivals_of(model, rngs)
    policy = make(np.tile(trials, streams))
    repeated = (each.repeat(count, axis=0) for each in drawn)
    played = play_slots(network, policy, state, repeated.__next__, trusted=True)
    costs = np.zeros(state.envs)
    for slot in islice(played, slots // 4, slots):
        costs += slot_cost(network.weights, slot.outcome)
    return costs.reshape(streams, count).mean(axis=0) / (slots - slots // 4)


def _size_of_runs(model: Scenario) -> tuple[int, int]:
    """Return the number of streams, and of slots in each, that a parameter setting is played on."""
    work = _MOST_QUEUE_SLOTS * (_LOG_ALLOWANCE if model.replay else 1)
    affordable = max(work // model.network.queues.exists.size, _FEWEST_SLOTS)
    wanted = max(40 * time_scale(model), _USUAL_SLOTS, 3 * sum(model.churn or ()))
    slots = int(min(wanted, affordable, _MOST_SLOTS))
    if model.network.fading:
        return _FADING_STREAMS, slots
    # With steady traffic and fixed caches, a single run is accurate enough.
    if model.stationary and not model.network.caches_change:
        return 1, slots
    streams = min(max(affordable // slots // 4, 1), _MOST_STREAMS)
    if model.replay is None:
        return streams, slots
    # Where caches change, half of the log's training part is kept for choosing the initial caches.
    playable = max(model.replay.train_slots // (1 + model.network.caches_change), 1)
    slots = min(slots, playable)
    return min(streams, playable // slots), slots


def _arrivals_of(model: Scenario, rngs: Sequence[np.random.Generator]) -> Iterator[Array]:
    traffic = make_traffic(model)
    traffic.start(rngs)
    while True:
        yield traffic.draw()
