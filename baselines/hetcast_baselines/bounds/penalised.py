"""A lower bound that knows future arrivals, tightened by a penalty for using that knowledge.

The bound has two steps:

1. Replace the limits on simultaneous sends and on cache space by *steady* Lagrange multipliers,
   which are the same in every slot. Each queue is then a small MDP of its own, whose state also
   says whether its content is in demand. Solving those MDPs gives values V(state).
2. On a *window* of given arrivals, add the penalty E V(next state) - V(state) to each slot's cost,
   and give each slot its own multipliers. The penalties average to 0 under any real policy, but
   they cancel most of the profit from knowing the future.

The module `hindsight` defines the multipliers, and docs/bounds.md has the proof. The method is from
Brown, Smith and Sun, "Information relaxations and duality in stochastic dynamic programs",
Operations Research 58(4), 2010.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds import _penalty_kernels as kernels
from hetcast_baselines.bounds._hindsight_kernels import Uses
from hetcast_baselines.bounds._penalty_kernels import MOMENTUM_RATE, VARIANCE_RATE, Charges, Window
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.hindsight import SlotMultipliers, typical_price
from hetcast_baselines.bounds.shadows import Shadows, likely_arrivals
from hetcast_gym import Scenario
from hetcast_gym.internal import with_rates
from hetcast_gym.support import Array

# The number of value iteration sweeps after each gradient step on the multipliers, and the number
# before the first step and after the last.
_SWEEPS_PER_STEP, _SWEEPS_TO_CONVERGE = 20, 1000
# Gradients come from a softmin over schedules. Its temperature falls from the first to the last of
# these fractions of the price of a macro send plus a fetch. A heuristic.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 1 / 140, 1 / 400
# The softmin's temperature is proportional to the price of a macro send plus a fetch, or to this if
# it is greater. Waiting costs 1 per slot however cheap sends are, so no lower one is needed.
_LEAST_PRICE = 7.0
# The size of x in exp(x) is clipped to this, so that a product of three such factors cannot
# overflow or underflow.
_LARGEST_EXPONENT = 150.0
_PRICE_EPSILON = 1e-3  # This is Adam's epsilon for the prices and the capacity multipliers.


class _Steps(NamedTuple):
    """Adam's initial step size for each kind of Lagrange multiplier, relative to its usual size."""

    prices: float
    capacity_prices: float
    fractions: float
    final_fraction: float
    """The final step size, as a fraction of the initial step size."""
    epsilon: float
    """Adam's epsilon for updating the fraction of a macro send's price that each queue pays."""


# Heuristic step sizes, for time-independent multipliers and for those that differ in every slot.
_STEADY_STEPS = _Steps(
    prices=0.05, capacity_prices=0.05, fractions=0.15, final_fraction=0.05, epsilon=1e-5
)
_WINDOW_STEPS = _Steps(
    prices=0.1, capacity_prices=0.05, fractions=0.4, final_fraction=0.1, epsilon=1e-2
)


class PenalisedRelaxation:
    """A lower bound that schedules each queue alone on known arrivals, and penalises foresight.

    Construction is cheap, so callers can check the problem's size first. Call `solve_steady` to
    compute the penalty before calling `least_total_cost`.
    """

    def __init__(self, scenario: Scenario, start: SlotMultipliers) -> None:
        self._network = network = scenario.network
        queues, churn, self._air_time = network.queues, scenario.churn, AirTime(network)
        self._switching = 1 / np.array([churn.mean_off, churn.mean_on] if churn else [1, np.inf])
        while_on = with_rates(scenario, scenario.rates / churn.share_on) if churn else scenario
        self._while_on, self._steady = while_on, start
        self._longest_burst = np.array([np.flatnonzero(p)[-1] for p in likely_arrivals(while_on)])
        # Cap each queue well above the length at which it would pay for a macro send. The factors
        # are heuristic, and any caps give a valid bound.
        rates, shares = queues.routed(while_on.rates), self._charges(start).shares[:, 0]
        macro_prices = np.bincount(queues.column, shares)[queues.column]
        thresholds = np.sqrt(2 * rates * np.minimum(3 * shares, macro_prices)) + rates
        self._caps = np.minimum(np.ceil(1.5 * thresholds + 3), queues.limit).astype(np.int64)
        self.lengths = int((self._caps + 1).sum())
        """The number of possible lengths, summed over queues. Run time is proportional to it."""
        self.sweep_work = int((self._caps + 1) @ (self._longest_burst + 1))

    def solve_steady(self, steps: int) -> None:
        """Compute the penalty on foresight: each queue's values at constant Lagrange multipliers.

        The multipliers take `steps` gradient steps. After each step, a few sweeps update each
        queue's values and its distribution over states.
        """
        self._shadows = shadows = Shadows(self._while_on, self._caps, self._switching)

        def measure(charges: Charges, progress: float) -> Uses:
            sweeps = _SWEEPS_PER_STEP if progress else _SWEEPS_TO_CONVERGE
            shadows.improve_values(charges, sweeps)
            return shadows.mean_uses(charges, sweeps)

        self._steady = self._ascended(1, steps, _STEADY_STEPS, measure)
        shadows.improve_values(self._charges(self._steady), _SWEEPS_TO_CONVERGE)

    def least_total_cost(self, window: Window, passes: int) -> float:
        """Return a lower bound on the total cost, with the foresight penalty, of `window`'s slots.

        The multipliers take `passes` gradient steps.
        """
        window = Window(np.minimum(window.arrivals, self._longest_burst[:, np.newaxis]), window.on)
        network, shadows, slots = self._network, self._shadows, window.on.shape[1]
        queues, steady = network.queues, self._charges(self._steady)
        macro_price = steady.shares.sum() / network.shape[1]
        price = max(macro_price + min(network.weights.fetch, macro_price), _LEAST_PRICE)
        gaps = shadows.bellman_gaps(steady)
        if_held = np.c_[steady.shares, steady.cell_costs + steady.air[queues.station, 0]]

        def measure(charges: Charges, progress: float) -> Uses:
            cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** progress
            temperature = price * _FIRST_TEMPERATURE * cooling
            weights = kernels.Weights(
                choices=_weight(gaps, temperature),
                if_held=_weight(if_held - if_held.min(axis=1, keepdims=True), temperature),
                shares=_weight(charges.shares - steady.shares, temperature),
                air=_weight(charges.air - steady.air, temperature),
                capacity=_weight(charges.capacity_prices - steady.capacity_prices, temperature),
            )
            sends, held = np.zeros((2, network.shape[0], slots))
            uses = Uses(sends, held, np.zeros(window.arrivals.shape))
            kernels.soft_uses(queues, shadows.first, window, weights, uses)
            return uses

        def bound_at(multipliers: SlotMultipliers) -> float:
            before, after = np.reshape([shadows.values, shadows.afterstate_values()], (2, -1, 2, 2))
            model = queues, shadows.first, shadows.swap_costs, before, after
            cost = kernels.least_penalised_cost(*model, window, self._charges(multipliers))
            return cost - multipliers.refund(network)

        ascended = self._ascended(slots, passes, _WINDOW_STEPS, measure)
        return float(np.nanmax([bound_at(self._steady.for_slots(slots)), bound_at(ascended)]))

    def _ascended(
        self, slots: int, count: int, steps: _Steps, measure: Callable[[Charges, float], Uses]
    ) -> SlotMultipliers:
        """Return the Lagrange multipliers after `count` steps of Adam that raise the lower bound.

        They start from the time-independent multipliers, copied for each of `slots` slots.
        `measure(charges, progress)` must return the queues' use of sends and cache space.
        """
        network, queues, now = self._network, self._network.queues, self._steady.for_slots(slots)
        moments = [np.zeros((2, *each.shape)) for each in now]
        # Step sizes depend on a typical price as well as on each price, so that a price of 0 can
        # rise.
        usual = typical_price(network, self._steady.prices)
        price_steps = steps.prices * np.sqrt((self._steady.prices + 1) * usual)
        capacity_steps = steps.capacity_prices * (self._steady.capacity_prices + 0.5)
        capacity_steps *= network.can_swap[:, np.newaxis]
        for done in range(count):
            uses = measure(self._charges(now), done / count)
            scale = steps.final_fraction ** (done / count) * _bias_correction(done + 1)
            step = steps.fractions * scale
            kernels.update_fractions(queues, uses, step, steps.epsilon, moments[2], now.fractions)
            overuse = self._air_time.violation(uses.sends)
            _adam_step(now.prices, overuse, moments[0], price_steps * scale)
            overfill = uses.held - network.cache_sizes[:, np.newaxis]
            _adam_step(now.capacity_prices, overfill, moments[1], capacity_steps * scale)
        return now

    def _charges(self, multipliers: SlotMultipliers) -> Charges:
        queues, send_costs = self._network.queues, self._network.send_costs
        air = multipliers.air(self._air_time)
        shares = multipliers.fractions * (send_costs[0, :, np.newaxis] + air[0])[queues.column]
        cell_costs = np.where(queues.station > 0, send_costs[queues.exists], np.inf)
        return Charges(shares, cell_costs, air, multipliers.capacity_prices)


def _weight(costs: Array, temperature: float) -> Array:
    """Return exp(-cost / temperature), which is 0 only where the cost is infinite."""
    exponents = (costs / -temperature).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    return np.exp(exponents, out=exponents) * (costs < np.inf)


def _bias_correction(step: int) -> float:
    return float(np.sqrt(1 - (1 - VARIANCE_RATE) ** step) / (1 - (1 - MOMENTUM_RATE) ** step))


def _adam_step(multipliers: Array, slope: Array, moments: Array, step: Array) -> None:
    """Take one Adam ascent step on `multipliers` in place, and clip the result at 0."""
    moments[0] += MOMENTUM_RATE * (slope - moments[0])
    moments[1] += VARIANCE_RATE * (np.square(slope) - moments[1])
    multipliers += step * moments[0] / (np.sqrt(moments[1]) + _PRICE_EPSILON)
    np.maximum(multipliers, 0, out=multipliers)
