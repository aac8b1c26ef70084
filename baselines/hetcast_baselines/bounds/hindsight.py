"""The hindsight bound: a lower bound on the cost of one given sequence of arrivals.

It solves a Lagrangian relaxation, in which each queue is scheduled alone, with full knowledge of
the future arrivals, so it applies to any traffic. Every slot has its own multipliers, which
`SlotMultipliers` lists.

The multipliers start from those of a stationary model of the traffic, and are improved by
supergradient ascent. Any multipliers give a valid bound.

This is an information relaxation on top of the Lagrangian one, as in Ye, Zhu and Zhou, "Weakly
coupled dynamic program: information and Lagrangian relaxations", arXiv:1405.3363.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds._hindsight_kernels import Problem, Uses, least_costs, update_fractions
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.by_queue import ByQueue, snapshot_prices
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import Network
from hetcast_gym.support import Array

# Under churn, the initial air-time prices average over this many random sets of on contents.
_SNAPSHOTS = 12
# The running average of the multipliers covers roughly this final fraction of the gradient steps.
_AVERAGED_FRACTION = 0.1
_AVERAGING_PERIOD = 4  # To save time, the multipliers are averaged once in this many steps.
_SHARE_FLOOR = 0.01  # Every share starts at least this high, as a fraction of the mean share.


class Steps(NamedTuple):
    """The step sizes, and their decay, for gradient ascent on each kind of Lagrange multiplier."""

    prices: float
    fractions: float
    decay: Callable[[int, int], float]
    """A function from (gradient steps done, total steps) to the factor on the step sizes."""
    capacity_prices: float = 0.0
    momentum: float = 0.0


_SMALL_STEPS = Steps(prices=0.05, fractions=0.3, decay=lambda done, _: (1 + done / 10) ** -0.75)
"""Small gradient steps, for multipliers that start near their best values. A heuristic."""
_LARGE_STEPS = Steps(
    prices=0.3,
    fractions=2.4,
    decay=lambda done, passes: (1 + done / 10) ** -0.3 * (1 - done / passes),
    capacity_prices=0.05,
    momentum=0.8,
)
"""Large steps with momentum, for multipliers that start from a rough guess. A heuristic."""


class SlotMultipliers(NamedTuple):
    """The Lagrange multipliers of each slot, in the lower bound that knows all arrivals.

    The slot axis has length 1 if they are constant.
    """

    prices: Array
    """`[clique, slot]`: the price of air time for each set of mutually conflicting stations."""
    capacity_prices: Array
    """`[station, slot]`: the price of keeping one content in the station's cache for the slot.

    It replaces the limit on the cache's size, so each queue chooses when its content is cached.
    """
    fractions: Array
    """`[queue, slot]`: the fraction of the price of its content's macro send that a queue pays."""

    def for_slots(self, slots: int) -> "SlotMultipliers":
        return SlotMultipliers(*(each.repeat(slots, axis=1) for each in self))

    def air(self, air_time: AirTime) -> Array:
        """Return the price `[station, slot]` of the air time for one send."""
        return np.ascontiguousarray(air_time.station_prices(self.prices.T).T)

    def refund(self, network: Network) -> float:
        """Return the Lagrangian's constant term: each multiplier times its constraint's limit."""
        return self.prices.sum() + network.cache_sizes @ self.capacity_prices.sum(axis=1)


class Start(NamedTuple):
    """The initial Lagrange multipliers and step sizes of the bound that knows all arrivals."""

    multipliers: SlotMultipliers
    steps: Steps


def first_multipliers(scenario: Scenario) -> Start:
    """Return initial Lagrange multipliers for the bound that knows arrivals, from mean rates."""
    model, share_on = scenario.fitted(), scenario.churn.share_on if scenario.churn else 1.0
    if model.network.caches_change or scenario.churn:
        (prices, capacity_prices, shares), steps = _rough_guess(model, share_on), _LARGE_STEPS
    else:
        queues, steps = ByQueue(model), _SMALL_STEPS
        prices, capacity_prices = queues.best_prices(), np.zeros(model.network.shape[0])
        shares = queues.split(queues.air_time.send_prices(prices)).shares
    # Every fraction is made positive, because multiplicative updates could never raise a zero.
    shares, contents = shares + _SHARE_FLOOR * shares.mean() + 1e-9, model.network.queues.column
    fractions = shares / np.bincount(contents, shares)[contents]
    return Start(SlotMultipliers(np.c_[prices], np.c_[capacity_prices], np.c_[fractions]), steps)


def _rough_guess(model: Scenario, share_on: float) -> tuple[Array, Array, Array]:
    """Guess the prices of air time and cache space, and each queue's payment for a macro send.

    This is for caches that change, or contents that come and go. Each content is active ("on") for
    the fraction `share_on` of the time. The guess assumes that each cell caches the active contents
    that its users request most. It also assumes that a queue with r requests per slot, whose send
    costs P, is served every sqrt(2 P / r) slots.
    """
    network, queues = model.network, model.network.queues
    shape = _SNAPSHOTS if share_on < 1 else 1, 1, network.shape[1]
    snapshots = model.rates * (np.random.default_rng(0).random(shape) < share_on) / share_on
    prices = np.mean([snapshot_prices(model, rates) for rates in snapshots], axis=0)
    send_prices = AirTime(network).send_prices(prices)[queues.exists] + 0.5
    rates = queues.routed(model.rates) / share_on + 1e-9
    ranks = np.argsort(np.argsort(-model.rates, kind="stable"))[queues.exists]
    past_the_cache = ranks * share_on - network.cache_sizes[queues.station]
    held = (queues.station > 0) & ((past_the_cache < 0) | (not network.caches_change))
    pooled = np.bincount(queues.column, rates * ~held)[queues.column] + rates * held
    send_intervals = np.sqrt(2 * send_prices[queues.column] / pooled)
    waits = np.minimum(rates * send_intervals / 2, queues.limit)
    saved = np.maximum(waits - np.sqrt(rates * send_prices / 2), 0)
    marginal = (np.abs(past_the_cache) <= 1) & network.can_swap[queues.station]
    counts = np.bincount(queues.station, marginal, network.shape[0]).clip(1)
    capacity_prices = np.bincount(queues.station, saved * marginal, network.shape[0]) / counts
    shares = np.minimum(rates * send_intervals**2 / 2, np.where(held, send_prices, np.inf))
    return prices, capacity_prices, shares


def relaxed_drop_rate(scenario: Scenario, prices: Array | None = None) -> float:
    """Return a low estimate of the share of requests dropped by the schedules behind a lower bound.

    Each queue is solved alone at the mean rates. Air time costs `prices`, or by default nothing.
    """
    try:
        queues = ByQueue(scenario.fitted())
    except InputError:  # The limits are too high to tabulate, and so too high to be reached.
        return 0.0
    if prices is None:
        return queues.drop_rate(queues.network.send_costs)
    return queues.drop_rate(queues.air_time.send_prices(prices))


def typical_price(network: Network, prices: Array) -> float:
    """Return a typical size of the Lagrange multipliers that limit simultaneous sends.

    It scales their gradient steps, so it is positive even if all `prices` are 0. The formula is
    heuristic.
    """
    return prices.mean() + network.send_costs[0].mean() / len(prices) / 4 + 1


def least_total_cost(
    network: Network, arrivals: Array, start: Start, passes: int, clears_at_end: bool = False
) -> float:
    """Return a lower bound on any policy's total cost for the requests `arrivals[queue, slot]`.

    The bound assumes empty queues at the start, and allows any initial cache contents. The Lagrange
    multipliers are improved for `passes` steps from `start`. With `clears_at_end`, the cost
    includes the macro sends that serve the requests which are left.
    """
    queues, air_time, slots = network.queues, AirTime(network), arrivals.shape[1]
    room, steps = network.cache_sizes[:, np.newaxis], start.steps
    costs = np.where(room > 0, network.send_costs, np.inf)[queues.exists]
    _, fetch, drop = network.weights
    problem = Problem(queues, arrivals, costs, network.can_swap, fetch, drop or 0.0, clears_at_end)
    sends, held = np.empty((2, network.shape[0], slots))
    uses = Uses(sends, held, np.empty(arrivals.shape, bool))

    def bound_at(at: SlotMultipliers) -> float:
        cost = least_costs(problem, at.air(air_time), at.capacity_prices, at.fractions, uses)
        return cost - at.refund(network)

    prices, capacity_prices, fractions = now = start.multipliers.for_slots(slots)
    price_step = steps.prices * typical_price(network, start.multipliers.prices)
    capacity_steps = steps.capacity_prices * (start.multipliers.capacity_prices + 0.5)
    capacity_steps *= network.can_swap[:, np.newaxis] / np.sqrt(room.clip(1))
    means, trend = start.multipliers.for_slots(slots), np.zeros(arrivals.shape, np.float32)
    best = 0.0
    for done in range(passes):
        best, scale = max(best, bound_at(now)), steps.decay(done, passes)
        prices += scale * price_step * air_time.violation(uses.sends)
        capacity_prices += scale * capacity_steps * np.minimum(uses.held - room, room)
        prices[prices < 0] = capacity_prices[capacity_prices < 0] = 0
        update_fractions(queues, uses, steps.momentum, scale * steps.fractions, trend, fractions)
        # Large steps oscillate around the best multipliers, so also keep a running average.
        if steps.momentum and done % _AVERAGING_PERIOD == _AVERAGING_PERIOD - 1:
            for mean, own in zip(means, now, strict=True):
                mean += (own - mean) * min(_AVERAGING_PERIOD / _AVERAGED_FRACTION / (done + 1), 1)
    return max(best, bound_at(means)) if steps.momentum else best
