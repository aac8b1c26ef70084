"""The index policy for networks whose caches change.

Each content plans its next macro send as `plans` describes, with the current caches. A cell that
lacks a content may still clear its queue, one slot later and for a *surcharge* that stands for the
fetch. The sends therefore already allow for future swaps.

A content's value to a cell is what caching it saves: on the requests now waiting, and on the cost
per slot over a *horizon* of future slots. A cell swaps its least valuable content for the most
valuable one that it lacks, if the gain exceeds a *margin* times the cost of a fetch. The surcharge,
the horizon and the margin are tuned by simulating the model.
"""

import copy
from collections.abc import Callable
from enum import Enum, auto
from functools import cache, lru_cache, partial

import numpy as np

from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.by_queue import snapshot_prices
from hetcast_baselines.exact.distributions import drop_costs, queue_distributions
from hetcast_baselines.policies import _plan_kernels
from hetcast_baselines.policies._lookahead_kernels import Options
from hetcast_baselines.policies._value_kernels import PLAN_COUNT, PLANS, Levels, Values
from hetcast_baselines.policies.caching import _swap_kernels
from hetcast_baselines.policies.estimation.levels import drawn_arrivals, drawn_levels
from hetcast_baselines.policies.lookahead import ONE_LEVEL, macro_options
from hetcast_baselines.policies.plans import SPARE_LENGTHS, likely_part, require_room_for_plans
from hetcast_baselines.policies.price_floor import floor_matters, floored
from hetcast_baselines.policies.sends import Seen, blank_choice, read, stations_of
from hetcast_baselines.policies.tuning import FEW_QUEUES, Arrivals, Round, tuned, unless_beaten
from hetcast_baselines.policies.values import ArrayPacker, blank_afterstate
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import MovingDemand, Observation, with_rates
from hetcast_gym.support import Array

# Tuning tries grids over the slots for which a swap's saving counts, and the gain a swap needs.
_COARSE_ROUND = Round((2, 0), 3.0)
_FINE_ROUNDS = Round((1, 1), 1.7), Round((1, 1), 1.3)
# Each key is a surcharge to try for clearing a queue whose content is not cached. Its value is the
# margin, or gain needed for a swap, to start tuning from. Both are in fetch costs. A fetch for a
# queue about to be served saves just the surcharge, so margins start below any positive surcharge.
# Large networks skip the last entry.
_SURCHARGES = {2.0: 1.5, 1.0: 0.75, np.inf: 1.7, 0.0: 0.75}
_LEAST_MARGIN = 0.01  # This is added to the fetch cost, so that a free swap still needs some gain.
_SNAPSHOTS = 12  # Under moving demand, prices are averaged over this many draws of demand levels.
_LONGEST_PLAN = 2000  # A macro send planned this many slots ahead stands for never sending.
_PLAN_SLOTS = 50_000  # Macro sends are planned at least this / (number of queues) slots ahead.
_PLAN_CYCLES = 8  # Macro sends are planned up to this many of their typical intervals ahead.


class Swaps(Enum):
    """Whether `index` swaps with tuned parameters, with default ones, or not at all."""

    TUNED = auto()
    UNTUNED = auto()
    NONE = auto()
    """An agent or a rule decides the caches, so the sends must not count on any swap."""


class SwappingLookahead:
    """A policy that chooses both sends and swaps by one-step lookahead.

    `surcharge` is the extra cost assumed for clearing a queue whose content is not cached. A swap's
    saving counts for `horizon` slots, and must exceed `margin` fetch costs, so an infinite margin
    means no swaps. Both may have an entry for each run, so that tuning can try many in one batch.
    """

    stationary = True

    def __init__(self, by_level: list[Scenario], prices: Array, surcharge: float) -> None:
        self._network = network = by_level[0].network
        air_time = AirTime(network)
        self._stations = stations_of(network)
        self.station_prices = air_time.station_prices(prices)
        self._options = Options(self.station_prices, macro_options(network))
        self._tables, self._values = _tables(by_level, air_time.send_prices(prices), surcharge)
        self.horizon: Array | float = (1 + network.weights.fetch) / 2
        self.margin: Array | float = 1.0
        self.drift = np.ones(network.queue_count)
        """`[queue]`: the current request rate over the one planned for. It scales `horizon`."""

    def with_numbers(self, numbers: Array | tuple[float, ...]) -> "SwappingLookahead":
        other = copy.copy(self)
        other.horizon, other.margin = numbers
        return other

    def __call__(self, observations: Observation) -> Array:
        return self.at_levels(read(self._network, observations))

    def at_levels(self, seen: Seen, level_of: Array = ONE_LEVEL) -> Array:
        network, runs = self._network, len(seen.lengths)
        schedules = np.zeros((runs, network.schedule_size), dtype=np.int64)
        _swap_kernels.decide(
            seen.lengths,
            seen.held,
            level_of,
            np.full(runs, self.horizon, dtype=float),
            self.drift,
            np.full(runs, self.margin * (network.weights.fetch + _LEAST_MARGIN)),
            self._stations,
            self._tables,
            self._values,
            Levels(*[ONE_LEVEL] * 4),
            self._options,
            blank_afterstate(network),
            blank_choice(self._stations),
            schedules,
        )
        return schedules


def _tables(
    by_level: list[Scenario], send_prices: Array, surcharge: float
) -> tuple[_swap_kernels.Tables, Values]:
    network = by_level[0].network
    queues, contents = network.queues, network.shape[1]
    # `prices[held, queue]` is what the queue's own cell pays to clear it.
    own = np.where(queues.station > 0, send_prices[queues.exists], np.inf)
    prices = np.array([np.where(network.can_swap[queues.station], own + surcharge, np.inf), own])
    numbers = ArrayPacker(float)
    # Room for `_plan` to write each content's cost at empty queues, for each macro send time.
    numbers.add(np.zeros(contents * PLAN_COUNT))
    times = np.empty((len(by_level), contents, PLAN_COUNT), np.int64)
    rows, longest = np.empty((2, len(by_level), 2, queues.size), np.int64)
    at_empty = np.empty((*rows.shape, PLAN_COUNT))
    for level, model in enumerate(by_level):
        distributions, rates = queue_distributions(model), model.rates.sum(axis=0)
        drops = drop_costs(model, distributions)
        intervals = np.sqrt(2 * (send_prices[0] + 1) / (rates + 1e-9))
        # In a small network, the latest candidate macro send is late enough to stand for never.
        shortest = np.clip(_PLAN_SLOTS / queues.size, 2 * PLAN_COUNT, _LONGEST_PLAN)
        horizons = np.clip(_PLAN_CYCLES * intervals, shortest, _LONGEST_PLAN)
        steps = np.arange(PLAN_COUNT)
        # Candidate send times grow geometrically. The linear term keeps them distinct once rounded.
        times[level] = np.maximum(
            horizons[:, np.newaxis] ** (steps / steps[-1]) + steps * 0.99, steps + 1
        )
        for held, q in np.ndindex(2, queues.size):
            m, rate, limit = queues.column[q], model.rates.flat[q], int(queues.limit[q])
            # A queue's cost table must cover the arrivals of a few intervals between macro sends,
            # or a few times the length at which its cell would send, whichever is less.
            usual = min(
                4 * rate * intervals[m], 3 * np.sqrt(2 * (prices[held, q] + 1) * (rate + 1e-9))
            )
            longest[level, held, q] = most = int(min(usual + SPARE_LENGTHS, limit))
            table = _plan_kernels.costs_until(
                likely_part(distributions[q]),
                drops[q],
                prices[held, q],
                1 - held,
                most,
                limit,
                times[level, m],
            )
            at_empty[level, held, q], rows[level, held, q] = table[0], numbers.add(table - table[0])
    at_empty[:, :, :contents] += send_prices[0, :, np.newaxis]
    unused = np.zeros(contents, np.int64)
    values = Values(
        numbers=numbers.joined(),
        kind=np.full(contents, PLANS),
        start=np.arange(contents) * PLAN_COUNT,
        longest=longest[0, 0].copy(),
        rows=rows[0, 0].copy(),
        total=unused,
        macro_price=send_prices[0].copy(),
        numbering=unused,
        numbering_start=unused,
    )
    return _swap_kernels.Tables(times.astype(float), 1 / times, at_empty, rows, longest), values


@lru_cache(maxsize=4)
def steady_index_with_swaps(model: Scenario, swaps: Swaps = Swaps.TUNED) -> SwappingLookahead:
    return _best(model, [model], [model.rates], swaps, lambda lookahead: lookahead)


def moving_index_with_swaps(
    model: Scenario,
    demand: MovingDemand,
    grid: Array,
    swaps: Swaps,
    playing: Callable[[SwappingLookahead], Policy],
) -> SwappingLookahead:
    """Build the swapping index policy, with value tables for each demand level in `grid`.

    Tuning simulates `playing(lookahead)`, which must be a policy that infers the demand levels.
    """
    by_level = [with_rates(model, model.rates * level) for level in grid]
    rng = np.random.default_rng(0)
    snapshots = [model.rates * drawn_levels(demand, rng) for _ in range(_SNAPSHOTS)]
    arrivals = None if model.churn else partial(drawn_arrivals, demand, model.rates)
    return _best(model, by_level, snapshots, swaps, playing, arrivals)


def _best(
    model: Scenario,
    by_level: list[Scenario],
    snapshots: list[Array],
    swaps: Swaps,
    playing: Callable[[SwappingLookahead], Policy],
    arrivals: Arrivals | None = None,
) -> SwappingLookahead:
    network = model.network
    require_room_for_plans(network, 2 * len(by_level))

    @cache
    def prices_at(surcharge: float) -> Array:
        return np.mean([snapshot_prices(model, rates, surcharge) for rates in snapshots], axis=0)

    def untuned(surcharge: float, margin: float, *, floor: bool = False) -> SwappingLookahead:
        prices = floored(prices_at(surcharge)) if floor else prices_at(surcharge)
        lookahead = SwappingLookahead(by_level, prices, surcharge)
        lookahead.margin = margin
        return lookahead

    def floor_helps(surcharge: float, margin: float) -> bool:
        if not floor_matters(model, prices_at(surcharge)):
            return False
        usual, raised = (playing(untuned(surcharge, margin, floor=each)) for each in (False, True))
        return unless_beaten(model, usual, raised, arrivals) is raised

    def improved(usual: SwappingLookahead, *rounds: Round) -> tuple[float, SwappingLookahead]:
        start = float(usual.horizon), float(usual.margin)
        numbers, cost = tuned(
            model, lambda trials: playing(usual.with_numbers(trials)), start, rounds, arrivals
        )
        return cost, usual.with_numbers(numbers)

    if swaps is Swaps.NONE or not network.can_swap.any():
        return untuned(np.inf, np.inf, floor=floor_helps(np.inf, np.inf))
    fetch = network.weights.fetch
    tried = list({k if k == np.inf else k * fetch: m for k, m in _SURCHARGES.items()}.items())
    if swaps is Swaps.UNTUNED:
        return untuned(*tried[0])
    tried = tried if network.queue_count <= FEW_QUEUES else tried[:3]
    floor = floor_helps(*tried[0])
    coarse = (improved(untuned(*numbers, floor=floor), _COARSE_ROUND) for numbers in tried)
    return improved(min(coarse, key=lambda found: found[0])[1], *_FINE_ROUNDS)[1]
