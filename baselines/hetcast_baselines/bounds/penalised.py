"""The hindsight bound, tightened by a penalty for using knowledge of the future.

Under churn, each content is either *on* (being requested) or off. A queue's state is whether its
content is on, whether its cell holds the content, and its length. The bound has two steps:

1. Solve the relaxation by queue at *steady* multipliers, which are the same in every slot, for a
   scheduler that knows which contents are on. That gives values V(state) for each queue.
2. On a *window* of given arrivals, add the penalty E V(next state) - V(state) to each slot's cost,
   and give each slot its own multipliers. The penalties average to 0 under any real policy, but
   they cancel most of the gain from knowing the future.

The module `hindsight` defines the multipliers, and docs/bounds.md has the proof. The method is from
Brown, Smith and Sun, "Information relaxations and duality in stochastic dynamic programs",
Operations Research 58(4), 2010.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetcast_baselines.bounds import _penalty_kernels, _soft_kernels
from hetcast_baselines.bounds._penalty_kernels import (
    FORBIDDEN,
    Charges,
    Problem,
    Uses,
    Values,
    Window,
)
from hetcast_baselines.bounds._soft_kernels import MOMENTUM_RATE, VARIANCE_RATE
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.hindsight import Start, typical_price
from hetcast_baselines.exact.distributions import drop_costs, queue_distributions
from hetcast_gym import Scenario
from hetcast_gym.internal import with_rates
from hetcast_gym.support import Array

# Bursts of arrivals that are rarer than this count as smaller bursts, which keeps the bound valid.
_RAREST_BURST = 1e-7
# The number of value iteration sweeps after each gradient step on the multipliers, and the number
# before the first step and after the last.
_SWEEPS_PER_STEP, _SWEEPS_TO_CONVERGE = 20, 1000
# Gradients come from a softmin over schedules. Its temperature falls from the first to the last of
# these fractions of the price of a macro send plus a fetch. A heuristic.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 1 / 140, 1 / 400
# The softmin's temperature is proportional to the price of a macro send plus a fetch, or to this if
# it is greater. Waiting costs 1 per slot however cheap sends are, so no lower one is needed.
_LEAST_PRICE = 7.0
_PRICE_EPSILON = 1e-3  # This is Adam's epsilon for the prices and the capacity multipliers.


class _Steps(NamedTuple):
    """Adam's initial step size for each kind of multiplier, relative to its typical size."""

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


class _Multipliers(NamedTuple):
    prices: Array
    """`[clique, slot]`: the price of air time for each set of mutually conflicting stations."""
    capacity_prices: Array
    """`[station, slot]`: the price of keeping one content in the station's cache for the slot."""
    fractions: Array
    """`[queue, slot]`: the fraction of the price of its content's macro send that a queue pays."""

    def for_slots(self, slots: int) -> "_Multipliers":
        prices, capacity_prices, fractions = (each.repeat(slots, axis=1) for each in self)
        return _Multipliers(prices, capacity_prices, fractions.astype(np.float32))


class PenalisedRelaxation:
    """The relaxation by queue with known future arrivals, and a penalty that offsets foresight.

    Construction is cheap, so callers can check the problem's size first. Call `solve_steady` to
    compute the penalty before calling `least_total_cost`.
    """

    def __init__(self, scenario: Scenario, start: Start) -> None:
        self._network = network = scenario.network
        queues, churn, self._air_time = network.queues, scenario.churn, AirTime(network)
        self._share_on = churn.share_on if churn else 1.0
        self._switching = 1 / np.array([churn.mean_off, churn.mean_on] if churn else [1, np.inf])
        while_on = with_rates(scenario, scenario.rates / self._share_on) if churn else scenario
        distributions = queue_distributions(while_on)
        drops = drop_costs(while_on, distributions)
        self._distributions, self._longest_burst = _without_rare_bursts(distributions)
        self._steady = _Multipliers(start.prices, start.capacity_prices, start.fractions(queues))
        self._steady = _Multipliers(*(each[:, np.newaxis] for each in self._steady))

        # Cap each queue well above the length at which it would pay for a macro send. The factors
        # are heuristic, and any caps give a valid bound.
        rates, shares = queues.routed(while_on.rates), self._charges(self._steady).shares[:, 0]
        macro_prices = np.bincount(queues.column, shares)[queues.column]
        thresholds = np.sqrt(2 * rates * np.minimum(3 * shares, macro_prices)) + rates
        caps = np.minimum(np.ceil(1.5 * thresholds + 3), queues.limit).astype(np.int64)
        self._first_held = network.cached[queues.exists] & (queues.station > 0)
        swaps = network.can_swap[queues.station]
        possible = np.column_stack([swaps | ~self._first_held, swaps | self._first_held])
        fetching = np.array([[0, network.weights.fetch], [0, 0]])
        swap_costs = np.where(possible[:, :, None] & possible[:, None, :], fetching, FORBIDDEN)
        first, send_costs = np.append(0, (caps + 1).cumsum()), network.send_costs[queues.exists]
        drops = drops[np.arange(drops.shape[1]) <= caps[:, np.newaxis]]
        self._problem = Problem(queues, first, send_costs, swap_costs, possible, drops)
        self.lengths = int(first[-1])
        """The number of possible lengths, summed over queues. Run time is proportional to it."""
        self.sweep_work = int((caps + 1) @ (self._longest_burst + 1))

    def solve_steady(self, steps: int) -> None:
        """Compute the queues' values at time-independent multipliers, which define the penalty.

        The multipliers take `steps` gradient steps. After each step, a few sweeps update each
        queue's values and its distribution over states.
        """
        model = self._problem, self._distributions, self._switching
        self._values = Values(*np.zeros((2, 2, 2, self.lengths)))
        mass = np.zeros((2, 2, self.lengths))
        mass[:, 1 * self._first_held, self._problem.first[:-1]] = [
            [1 - self._share_on],
            [self._share_on],
        ]

        def measure(charges: Charges, progress: float, uses: Uses) -> None:
            sweeps = _SWEEPS_PER_STEP if progress else _SWEEPS_TO_CONVERGE
            _penalty_kernels.improve_values(*model, charges, sweeps, self._values)
            _penalty_kernels.steady_uses(*model, charges, self._values, sweeps, mass, uses)

        self._steady = self._ascended(1, steps, _STEADY_STEPS, measure)
        steady = self._charges(self._steady)
        _penalty_kernels.improve_values(*model, steady, _SWEEPS_TO_CONVERGE, self._values)

    def least_total_cost(self, arrivals: Array, on: Array, passes: int) -> float:
        """Return a lower bound on the total cost plus the penalty for foresight, for given traffic.

        `arrivals[queue, slot]` counts the requests, and `on[content, slot]` is 1 while a content is
        being requested. The multipliers take `passes` gradient steps.
        """
        window = Window(np.minimum(arrivals, self._longest_burst[:, np.newaxis]), on)
        known, slots = (self._problem, self._values), arrivals.shape[1]
        steady = self._charges(self._steady)
        macro_price = steady.shares.sum() / self._network.shape[1]
        price = max(macro_price + min(self._network.weights.fetch, macro_price), _LEAST_PRICE)

        def measure(charges: Charges, progress: float, uses: Uses) -> None:
            cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** progress
            temperature = price * _FIRST_TEMPERATURE * cooling
            _soft_kernels.soft_uses(*known, steady, window, charges, temperature, uses)

        def bound_at(multipliers: _Multipliers) -> float:
            charges = self._charges(self._normalised(multipliers))
            refunds = (
                multipliers.prices.sum()
                + self._network.cache_sizes @ charges.capacity_prices.sum(axis=1)
            )
            return _penalty_kernels.least_penalised_cost(*known, window, charges) - refunds

        ascended = self._ascended(slots, passes, _WINDOW_STEPS, measure)
        return float(np.nanmax([bound_at(self._steady.for_slots(slots)), bound_at(ascended)]))

    def _ascended(
        self, slots: int, count: int, steps: _Steps, measure: Callable[[Charges, float, Uses], None]
    ) -> _Multipliers:
        """Return the multipliers after `count` steps of Adam that raise the bound.

        They start from the time-independent multipliers, copied for each of `slots` slots. The
        callback `measure(charges, progress, uses)` must write the queues' use of sends and cache
        space into `uses`, which gives the gradient.
        """
        network, now = self._network, self._steady.for_slots(slots)
        uses = Uses(np.empty_like(now.fractions), *np.empty((2, network.shape[0], slots)))
        moments = [np.zeros((2, *each.shape), each.dtype) for each in now]
        # Step sizes depend on a typical price as well as on each price, so that a price of 0 can
        # rise.
        usual = typical_price(network, self._steady.prices)
        price_steps = steps.prices * np.sqrt((self._steady.prices + 1) * usual)
        capacity_steps = (
            steps.capacity_prices * (self._steady.capacity_prices + 0.5) * network.can_swap[:, None]
        )
        for done in range(count):
            measure(self._charges(now), done / count, uses)
            scale = steps.final_fraction ** (done / count) * _bias_correction(done + 1)
            _soft_kernels.update_fractions(
                network.queues,
                uses.by_macro,
                steps.fractions * scale,
                steps.epsilon,
                moments[2],
                now.fractions,
                uses.by_cell[0],
            )
            overuse = self._air_time.violation(uses.by_cell)
            _adam_step(now.prices, overuse, moments[0], price_steps * scale)
            overfill = uses.held - network.cache_sizes[:, np.newaxis]
            _adam_step(now.capacity_prices, overfill, moments[1], capacity_steps * scale)
        return now

    def _normalised(self, multipliers: _Multipliers) -> _Multipliers:
        """Rescale the fractions of a macro send's price that queues pay, to sum to 1 in float64.

        The search stores them as float32, but the bound is valid only if their sum is exact.
        """
        queues, fractions = self._network.queues, multipliers.fractions.astype(float)
        totals = np.add.reduceat(fractions[queues.members], queues.first_member[:-1])
        return multipliers._replace(fractions=fractions / totals[queues.column])

    def _charges(self, multipliers: _Multipliers) -> Charges:
        air = np.ascontiguousarray(self._air_time.station_prices(multipliers.prices.T).T)
        macro_prices = self._network.send_costs[0, :, np.newaxis] + air[0]
        shares = multipliers.fractions * macro_prices[self._network.queues.column]
        return Charges(air, np.ascontiguousarray(multipliers.capacity_prices), shares)


def _without_rare_bursts(distributions: Array) -> tuple[Array, Array]:
    """Return the queues' arrival distributions without rare tails, and each one's largest count.

    The probability of the removed tail is added to that largest number of arrivals.
    """
    at_least = distributions[:, ::-1].cumsum(axis=1)[:, ::-1]
    at_least[at_least < _RAREST_BURST] = 0
    return -np.diff(at_least, append=0.0), (at_least > 0).sum(axis=1) - 1


def _bias_correction(step: int) -> float:
    return float(np.sqrt(1 - (1 - VARIANCE_RATE) ** step) / (1 - (1 - MOMENTUM_RATE) ** step))


def _adam_step(multipliers: Array, slope: Array, moments: Array, step: Array) -> None:
    """Take one Adam ascent step on `multipliers` in place, and clip the result at 0."""
    moments[0] += MOMENTUM_RATE * (slope - moments[0])
    moments[1] += VARIANCE_RATE * (np.square(slope) - moments[1])
    multipliers += step * moments[0] / (np.sqrt(moments[1]) + _PRICE_EPSILON)
    np.maximum(multipliers, 0, out=multipliers)
