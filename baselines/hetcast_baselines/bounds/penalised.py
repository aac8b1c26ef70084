"""The hindsight bound with a penalty for using the future.

First, the relaxation by queue is solved at *steady* multipliers, for a scheduler that is told which
contents are on. That gives each queue's values V(on, held, length). Then, on a window of given
arrivals, each slot costs its own cost + E V(next state) - V(state), and has its own multipliers.
The added terms average to 0 under any real policy, but they cancel most of the gain from foresight.
docs/bounds.md has the proof. The method is from Brown, Smith and Sun, "Information relaxations and
duality in stochastic dynamic programs", Operations Research 58(4), 2010.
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
from hetcast_baselines.bounds.hindsight import Start
from hetcast_baselines.exact.distributions import queue_distributions
from hetcast_gym import Scenario
from hetcast_gym.internal import with_rates
from hetcast_gym.support import Array

_RAREST_BURST = 1e-7  # Rarer bursts count as shorter ones, which keeps the bound valid.
_SWEEPS_A_STEP, _SWEEPS_TO_CONVERGE = 20, 1000
# Soft minima are cooled between these shares of the price of a macro send and a fetch.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 1 / 140, 1 / 400
_LEAST_PRICE = 7.0  # A slot of waiting always costs 1, so lower prices need no lower temperature.


class _Steps(NamedTuple):
    """Adam's first steps, as shares of each multiplier's usual size."""

    prices: float
    holding: float
    parts: float
    last_share: float
    """How far the steps have shrunk by the end."""
    least_slope: float


_STEADY_STEPS = _Steps(prices=0.05, holding=0.05, parts=0.15, last_share=0.05, least_slope=1e-5)
_WINDOW_STEPS = _Steps(prices=0.1, holding=0.05, parts=0.4, last_share=0.1, least_slope=1e-2)


class _Multipliers(NamedTuple):
    prices: Array
    """`[clique, slot]`, of air time."""
    holding: Array
    """`[N+1, slot]`: the capacity multiplier of each cache."""
    parts: Array
    """`[queue, slot]`: its part of its content's macro send."""

    def for_slots(self, slots: int) -> "_Multipliers":
        prices, holding, parts = (each.repeat(slots, axis=1) for each in self)
        return _Multipliers(prices, holding, parts.astype(np.float32))


class PenalisedRelaxation:
    """Making one is cheap. `solve_steady` must come before `least_total_cost`."""

    def __init__(self, scenario: Scenario, start: Start) -> None:
        self._network = network = scenario.network
        queues, churn, self._air_time = network.queues, scenario.churn, AirTime(network)
        self._share_on = churn.share_on if churn else 1.0
        self._switching = 1 / np.array([churn.mean_off, churn.mean_on] if churn else [1, np.inf])
        while_on = with_rates(scenario, scenario.rates / self._share_on) if churn else scenario
        self._distributions, self._longest_burst = _without_rare_bursts(
            queue_distributions(while_on)
        )
        self._steady = _Multipliers(start.prices, start.holding, start.parts(queues))
        self._steady = _Multipliers(*(each[:, np.newaxis] for each in self._steady))

        # Each cap lies well above the length at which its queue would pay for a macro send.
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
        self._problem = Problem(queues, first, send_costs, swap_costs, possible)
        self.lengths = int(first[-1])
        """Over all queues. A slot of a window takes time in proportion."""
        self.sweep_work = int((caps + 1) @ (self._longest_burst + 1))

    def solve_steady(self, steps: int) -> None:
        """Values and the distribution of states follow the multipliers, a few sweeps a step."""
        model = self._problem, self._distributions, self._switching
        self._values = Values(*np.zeros((2, 2, 2, self.lengths)))
        mass = np.zeros((2, 2, self.lengths))
        mass[:, 1 * self._first_held, self._problem.first[:-1]] = [
            [1 - self._share_on],
            [self._share_on],
        ]

        def measure(charges: Charges, progress: float, uses: Uses) -> None:
            sweeps = _SWEEPS_A_STEP if progress else _SWEEPS_TO_CONVERGE
            _penalty_kernels.improve_values(*model, charges, sweeps, self._values)
            _penalty_kernels.steady_uses(*model, charges, self._values, sweeps, mass, uses)

        self._steady = self._ascended(1, steps, _STEADY_STEPS, measure)
        steady = self._charges(self._steady)
        _penalty_kernels.improve_values(*model, steady, _SWEEPS_TO_CONVERGE, self._values)

    def least_total_cost(self, arrivals: Array, on: Array, passes: int) -> float:
        """A bound on the penalised cost of `arrivals[queue, slot]` and `on[M, slot]`."""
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
            refunds = multipliers.prices.sum() + self._network.cache_sizes @ charges.holding.sum(
                axis=1
            )
            return _penalty_kernels.least_penalised_cost(*known, window, charges) - refunds

        ascended = self._ascended(slots, passes, _WINDOW_STEPS, measure)
        return float(np.nanmax([bound_at(self._steady.for_slots(slots)), bound_at(ascended)]))

    def _ascended(
        self, slots: int, count: int, steps: _Steps, measure: Callable[[Charges, float, Uses], None]
    ) -> _Multipliers:
        """Adam on the dual, from the steady multipliers. `measure` fills in what the queues use."""
        network, now = self._network, self._steady.for_slots(slots)
        uses = Uses(np.empty_like(now.parts), *np.empty((2, network.shape[0], slots)))
        moments = [np.zeros((2, *each.shape), each.dtype) for each in now]
        # A price of 0 must be able to rise, so its steps also follow the usual price.
        usual = self._steady.prices.mean() + network.send_costs[0].mean() / len(now.prices) / 4 + 1
        price_steps = steps.prices * np.sqrt((self._steady.prices + 1) * usual)
        holding_steps = steps.holding * (self._steady.holding + 0.5) * network.can_swap[:, None]
        for done in range(count):
            measure(self._charges(now), done / count, uses)
            scale = steps.last_share ** (done / count) * _bias_correction(done + 1)
            _soft_kernels.move_parts(
                network.queues,
                uses.by_macro,
                steps.parts * scale,
                steps.least_slope,
                moments[2],
                now.parts,
                uses.by_cell[0],
            )
            overuse = self._air_time.violation(uses.by_cell)
            _adam_step(now.prices, overuse, moments[0], price_steps * scale)
            overfill = uses.held - network.cache_sizes[:, np.newaxis]
            _adam_step(now.holding, overfill, moments[1], holding_steps * scale)
        return now

    def _normalised(self, multipliers: _Multipliers) -> _Multipliers:
        """With parts that sum to 1 in double precision, as the proof needs."""
        queues, parts = self._network.queues, multipliers.parts.astype(float)
        totals = np.add.reduceat(parts[queues.members], queues.first_member[:-1])
        return multipliers._replace(parts=parts / totals[queues.column])

    def _charges(self, multipliers: _Multipliers) -> Charges:
        air = np.ascontiguousarray(self._air_time.station_prices(multipliers.prices.T).T)
        macro_prices = self._network.send_costs[0, :, np.newaxis] + air[0]
        shares = multipliers.parts * macro_prices[self._network.queues.column]
        return Charges(air, np.ascontiguousarray(multipliers.holding), shares)


def _without_rare_bursts(distributions: Array) -> tuple[Array, Array]:
    """Each queue's distribution of arrivals with its tail moved in, and its largest count."""
    at_least = distributions[:, ::-1].cumsum(axis=1)[:, ::-1]
    at_least[at_least < _RAREST_BURST] = 0
    return -np.diff(at_least, append=0.0), (at_least > 0).sum(axis=1) - 1


def _bias_correction(step: int) -> float:
    return float(np.sqrt(1 - (1 - VARIANCE_RATE) ** step) / (1 - (1 - MOMENTUM_RATE) ** step))


def _adam_step(multipliers: Array, slope: Array, moments: Array, step: Array) -> None:
    """In place. No multiplier falls below 0."""
    moments[0] += MOMENTUM_RATE * (slope - moments[0])
    moments[1] += VARIANCE_RATE * (np.square(slope) - moments[1])
    multipliers += step * moments[0] / (np.sqrt(moments[1]) + 1e-3)
    np.maximum(multipliers, 0, out=multipliers)
