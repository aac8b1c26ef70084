"""A long-run bound for changing caches and for churn: the hindsight bound's mean over windows.

No policy's expected cost in a window is below that mean, whatever it has seen before. The mean is
estimated from independent windows, so the bound is its lower confidence limit. Plain hindsight and
hindsight with a penalty are first compared on other windows, so that the choice biases nothing.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds.hindsight import Start, first_multipliers, least_total_cost
from hetcast_baselines.bounds.penalised import PenalisedRelaxation
from hetcast_baselines.bounds.regimes import RELAXATION
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.threads import each_in_parallel
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import FIXED_NETWORK, Churning, Feature, Support, make_traffic
from hetcast_gym.support import Array, progress_bar

SAMPLED = Support(FIXED_NETWORK | Feature.CHANGING_CACHES | Feature.CHURN)
CONFIDENCE = 0.99
_SEED = 4_000_000
_WINDOWS, _PILOT_WINDOWS = 16, 2
_SLOTS, _PASSES = 3000, 150
_WORK = 4_800_000_000  # Queue-slots, over all windows and passes.
_PENALISED_SLOTS, _PENALISED_PASSES = 1500, 90
_PENALISED_WORK = 5_500_000_000  # The same, counting each length of each queue.
_FEWEST_PENALISED_SLOTS = 100  # In shorter windows, the free first state would gain too much.
_STEADY_STEPS = 150
_MOST_SWEEP_WORK = 400_000  # Past this, the penalty's values would take over half a minute.


class Sampled(NamedTuple):
    value: float
    """The lower confidence limit of the mean."""
    mean: float
    prices: Array
    """`[clique]`: those that each window starts from."""


class _Window(NamedTuple):
    arrivals: Array
    """`[queue, slot]`."""
    on: Array
    """`[M, slot]`: 1 where the content is on."""
    extra_demand: float
    """The share by which the demand that was on exceeded its long-run mean."""


class _Method(NamedTuple):
    slots: int
    least_total_cost: Callable[[_Window], float]
    follows_demand: bool
    """Whether its costs rise in proportion to the demand. A penalty cancels most of that."""


def needs_samples(scenario: Scenario) -> bool:
    """Whether this bound is the only one that holds for the scenario's long run."""
    return SAMPLED.accepts(scenario) and not RELAXATION.accepts(scenario)


@lru_cache(maxsize=4)
def sampled_bound(scenario: Scenario, trials: int, seed: int = _SEED) -> Sampled:
    """Each window gets at most `trials` passes."""
    start = first_multipliers(scenario)
    method = _plain(scenario, start, trials)
    if penalised := _penalised(scenario, start, trials):
        pilot = range(seed + _WINDOWS, seed + _WINDOWS + _PILOT_WINDOWS)
        method = max(penalised, method, key=lambda each: _pilot_mean(scenario, each, pilot))
    costs, extra_demand, seen_off = _solved(scenario, method, range(seed, seed + _WINDOWS))
    mean, least = mean_and_lower_limit(costs, extra_demand)
    if (churn := scenario.churn) and not seen_off.any(axis=0).all():
        # The sample says nothing of windows in which that content is off, so they count as free.
        least *= churn.share_on * (1 - 1 / churn.mean_on) ** method.slots
    return Sampled(max(least, 0.0), mean, start.prices)


def _plain(scenario: Scenario, start: Start, trials: int) -> _Method:
    network = scenario.network
    slots = int(np.clip(_WORK // (_WINDOWS * 60 * network.queue_count), 200, _SLOTS))
    require_table("A window of the sampled bound", 10 * slots * network.queue_count)
    passes = min(
        int(np.clip(_WORK // (_WINDOWS * slots * network.queue_count), 4, _PASSES)), trials
    )
    return _Method(
        slots, lambda window: least_total_cost(network, window.arrivals, start, passes), True
    )


def _penalised(scenario: Scenario, start: Start, trials: int) -> _Method | None:
    """None if the network is too large for it."""
    most_lengths = _PENALISED_WORK // (_WINDOWS * _PENALISED_PASSES * _FEWEST_PENALISED_SLOTS)
    if scenario.network.queue_count > most_lengths:
        return None
    try:
        relaxation = PenalisedRelaxation(scenario, start)
    except InputError:  # The rates while contents are on are past a scenario's limits.
        return None
    if relaxation.lengths > most_lengths or relaxation.sweep_work > _MOST_SWEEP_WORK:
        return None
    relaxation.solve_steady(min(_STEADY_STEPS, 2 * trials))
    slots = min(_FEWEST_PENALISED_SLOTS * most_lengths // relaxation.lengths, _PENALISED_SLOTS)
    passes = min(_PENALISED_PASSES, trials)
    return _Method(
        slots, lambda window: relaxation.least_total_cost(window.arrivals, window.on, passes), False
    )


def _pilot_mean(scenario: Scenario, method: _Method, seeds: range) -> float:
    """Too few windows for a regression, so the demand's effect is taken to be proportional."""
    costs, extra_demand, _ = _solved(scenario, method, seeds)
    return float(costs.mean() / max(1 + method.follows_demand * extra_demand.mean(), 1e-9))


def _solved(scenario: Scenario, method: _Method, seeds: range) -> list[Array]:
    """For each window: its cost a slot, its extra demand, and which contents were ever off."""
    finished = list[int]()
    with progress_bar("sampled bound, window", len(seeds)) as report:

        def solve(seed: int) -> tuple[float, float, Array]:
            window = _window(scenario, method.slots, seed)
            cost = method.least_total_cost(window) / method.slots
            finished.append(seed)
            report(len(finished))
            return cost, window.extra_demand, window.on.min(axis=1) == 0

        return [np.array(each) for each in zip(*each_in_parallel(solve, list(seeds)), strict=True)]


def mean_and_lower_limit(samples: Array, control: Array) -> tuple[float, float]:
    """By regression on a control variate whose mean is known to be 0, and Student's law."""
    from scipy.special import stdtrit

    design = np.column_stack([np.ones(len(samples)), control])[:, : 1 + bool(np.ptp(control))]
    fit, freedom = np.linalg.lstsq(design, samples)[0], len(samples) - design.shape[1]
    noise = np.square(samples - design @ fit).sum() / freedom
    error = np.sqrt(noise * np.linalg.pinv(design.T @ design)[0, 0])
    return float(fit[0]), float(fit[0] - stdtrit(freedom, CONFIDENCE) * error)


def _window(scenario: Scenario, slots: int, seed: int) -> _Window:
    network, traffic = scenario.network, make_traffic(scenario)
    traffic.start([np.random.default_rng(seed)])
    arrivals = np.empty((network.queue_count, slots), np.int32)
    on = np.ones((network.shape[1], slots), np.int8)
    for t in range(slots):
        if isinstance(traffic, Churning):
            on[:, t] = traffic.on[0]
        routed = network.queues.routed(traffic.draw()[0].astype(np.int64))
        arrivals[:, t] = np.minimum(routed, network.queues.limit)
    if scenario.churn is None:
        return _Window(arrivals, on, 0.0)
    # A content's cost goes about as the square root of its rate.
    importance = np.sqrt(scenario.rates.sum(axis=0)) + 1e-300
    share_on = np.average(on.mean(axis=1), weights=importance)
    return _Window(arrivals, on, float(share_on / scenario.churn.share_on - 1))
