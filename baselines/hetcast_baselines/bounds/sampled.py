"""A long-run lower bound for changing caches and churn, estimated from sampled traffic.

A *window* is a stretch of consecutive slots of sampled traffic. The hindsight bound knows all of a
window's arrivals. No policy's expected cost in a window is below that bound's mean over windows,
whatever the policy has seen before. That mean is estimated from independent windows, and the bound
is its lower confidence limit.

The hindsight bound comes in a plain and a penalised form. The better form is chosen on separate
*pilot* windows, so that the choice does not bias the estimate.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds._penalty_kernels import Window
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
# For the hindsight bound without a penalty: the most slots in a window (one sample of traffic), and
# the most passes (gradient steps on the multipliers).
_SLOTS, _PASSES = 3000, 150
# To stay within `_WORK`, a large network first gets fewer gradient steps, down to `_USUAL_PASSES`.
# It then gets shorter samples of traffic, down to `_FEWEST_SLOTS`, and then fewer steps again.
_USUAL_PASSES, _FEWEST_SLOTS, _FEWEST_PASSES = 60, 200, 4
# Without a penalty, the limit on queues times slots times gradient steps times traffic samples.
_WORK = 4_800_000_000
_PENALISED_SLOTS, _PENALISED_PASSES = 1500, 90
# With a penalty, the limit on queue states times slots times gradient steps times traffic samples.
_PENALISED_WORK = 5_500_000_000
# Shorter samples of traffic give a loose bound, since the relaxed queues may start in any state.
_FEWEST_PENALISED_SLOTS = 100
_STEADY_STEPS = 150  # The most gradient steps for computing the penalty on foresight.
# With more operations per sweep, computing the penalty on foresight takes over half a minute.
_MOST_SWEEP_WORK = 400_000


class _Method(NamedTuple):
    """A function that bounds the cost of a sample of traffic, and the slots in each sample."""

    slots: int
    least_total_cost: Callable[[Window], float]
    follows_demand: bool
    """Whether a traffic sample's bound is proportional to its demand, as it is with no penalty."""


def needs_samples(scenario: Scenario) -> bool:
    """Return whether the scenario's long-run cost can be bounded only by sampling its traffic."""
    return SAMPLED.accepts(scenario) and not RELAXATION.accepts(scenario)


@lru_cache(maxsize=4)
def sampled_bound(scenario: Scenario, trials: int) -> tuple[float, Array]:
    """Return a lower bound on the long-run average cost that holds with 99% confidence.

    On each sample of traffic, the Lagrange multipliers take at most `trials` gradient steps. The
    air-time prices `[clique]` from which they start are returned too.
    """
    start = first_multipliers(scenario)
    method = _plain(scenario, start, trials)
    if penalised := _penalised(scenario, start, trials):
        pilot = range(_SEED + _WINDOWS, _SEED + _WINDOWS + _PILOT_WINDOWS)
        method = max(penalised, method, key=lambda each: _pilot_mean(scenario, each, pilot))
    costs, extra_demand, seen_off = _solved(scenario, method, range(_SEED, _SEED + _WINDOWS))
    least = lower_limit(costs, extra_demand)
    if (churn := scenario.churn) and not seen_off.any(axis=0).all():
        # Some content was on in every sampled slot. The samples then say nothing about stretches of
        # traffic in which that content is ever off, so count the cost of those as 0.
        least *= churn.share_on * (1 - 1 / churn.mean_on) ** method.slots
    return max(least, 0.0), start.multipliers.prices[:, 0]


def _plain(scenario: Scenario, start: Start, trials: int) -> _Method:
    network, queues = scenario.network, scenario.network.queue_count
    slots = int(np.clip(_WORK // (_WINDOWS * _USUAL_PASSES * queues), _FEWEST_SLOTS, _SLOTS))
    require_table("A window of the sampled bound", 10 * slots * queues)
    passes = min(max(_WORK // (_WINDOWS * slots * queues), _FEWEST_PASSES), _PASSES, trials)
    return _Method(
        slots, lambda each: least_total_cost(network, each.arrivals, start, passes), True
    )


def _penalised(scenario: Scenario, start: Start, trials: int) -> _Method | None:
    """Prepare the bound that penalises knowing future arrivals, or return None if too large."""
    most_lengths = _PENALISED_WORK // (_WINDOWS * _PENALISED_PASSES * _FEWEST_PENALISED_SLOTS)
    if scenario.network.queue_count > most_lengths:
        return None
    try:
        relaxation = PenalisedRelaxation(scenario, start.multipliers)
    # The request rates of contents while they are on exceed the limits that a scenario allows.
    except InputError:
        return None
    if relaxation.lengths > most_lengths or relaxation.sweep_work > _MOST_SWEEP_WORK:
        return None
    relaxation.solve_steady(min(_STEADY_STEPS, 2 * trials))
    slots = min(_FEWEST_PENALISED_SLOTS * most_lengths // relaxation.lengths, _PENALISED_SLOTS)
    passes = min(_PENALISED_PASSES, trials)
    return _Method(slots, lambda window: relaxation.least_total_cost(window, passes), False)


def _pilot_mean(scenario: Scenario, method: _Method, seeds: range) -> float:
    """Return `method`'s mean bound per slot on a few traffic samples, corrected for their demand.

    There are too few samples for a regression. So if `method.follows_demand`, the bound is divided
    by the ratio of the sampled demand to the long-run demand.
    """
    costs, extra_demand, _ = _solved(scenario, method, seeds)
    return float(costs.mean() / max(1 + method.follows_demand * extra_demand.mean(), 1e-9))


def _solved(scenario: Scenario, method: _Method, seeds: range) -> list[Array]:
    """Bound the cost of one sample of traffic for each seed, and return three arrays over samples.

    They hold the bound per slot, the relative excess of demand over its mean, and a mask of the
    contents that were inactive at some time.
    """
    finished = list[int]()
    with progress_bar("estimating the lower bound, sample", len(seeds)) as report:

        def solve(seed: int) -> tuple[float, float, Array]:
            window = _window(scenario, method.slots, seed)
            cost = method.least_total_cost(window) / method.slots
            finished.append(seed)
            report(len(finished))
            return cost, _extra_demand(scenario, window), window.on.min(axis=1) == 0

        return [np.array(each) for each in zip(*each_in_parallel(solve, list(seeds)), strict=True)]


def lower_limit(samples: Array, control: Array) -> float:
    """Estimate the mean of `samples`, and return its lower confidence limit.

    The estimate is a regression on `control`, a control variate whose mean is known to be 0. The
    limit uses Student's t distribution.
    """
    from scipy.special import stdtrit

    design = np.column_stack([np.ones(len(samples)), control])[:, : 1 + bool(np.ptp(control))]
    fit, freedom = np.linalg.lstsq(design, samples)[0], len(samples) - design.shape[1]
    noise = np.square(samples - design @ fit).sum() / freedom
    error = np.sqrt(noise * np.linalg.pinv(design.T @ design)[0, 0])
    return float(fit[0] - stdtrit(freedom, CONFIDENCE) * error)


def _window(scenario: Scenario, slots: int, seed: int) -> Window:
    network, traffic = scenario.network, make_traffic(scenario)
    traffic.start([np.random.default_rng(seed)])
    arrivals = np.empty((network.queue_count, slots), np.int32)
    on = np.ones((network.shape[1], slots), np.int8)
    for t in range(slots):
        if isinstance(traffic, Churning):
            on[:, t] = traffic.on[0]
        arrivals[:, t] = network.queues.routed(traffic.draw()[0].astype(np.int64))
    return Window(arrivals, on)


def _extra_demand(scenario: Scenario, window: Window) -> float:
    """Return the fraction by which demand in a sample of traffic exceeds the long-run mean."""
    if scenario.churn is None:
        return 0.0
    # A content's cost grows roughly as the square root of its request rate, so count it by that.
    importance = np.sqrt(scenario.rates.sum(axis=0)) + 1e-300
    return np.average(window.on.mean(axis=1), weights=importance) / scenario.churn.share_on - 1
