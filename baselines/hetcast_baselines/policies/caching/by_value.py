"""The index policy for networks whose caches change.

Each content plans its next macro send as `plans` describes, with the current caches. A cell that
lacks a content may still clear its queue, one slot later and for a *surcharge* that stands for the
fetch. The sends therefore already allow for future swaps.

A content's value to a cell is what caching it saves: on the requests now waiting, and on the cost
per slot over a *horizon* of future slots. A cell swaps its least valuable content for the most
valuable one that it lacks, if the gain exceeds a *margin* times the cost of a fetch. The surcharge,
the horizon and the margin are tuned by simulating the model.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import cache, lru_cache

import numpy as np

from hetcast_baselines.bounds.by_queue import ByQueue, snapshot_prices
from hetcast_baselines.policies._send_kernels import Seen
from hetcast_baselines.policies._value_kernels import PLAN_COUNT
from hetcast_baselines.policies.caching._swap_kernels import Tables, Tuning, decide
from hetcast_baselines.policies.lookahead import DECIDING, ONE_LEVEL, Lookahead
from hetcast_baselines.policies.plans import costs_until, require_room_for_plans
from hetcast_baselines.policies.price_floor import floor_matters, floored
from hetcast_baselines.policies.tuning import FEW_QUEUES, Arrivals, Round, tuned, unless_beaten
from hetcast_baselines.policies.values import Plans
from hetcast_gym import Policy, Scenario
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
_LONGEST_PLAN = 2000  # A macro send planned this many slots ahead stands for never sending.
_PLAN_SLOTS = 50_000  # Macro sends are planned at least this / (number of queues) slots ahead.
_PLAN_CYCLES = 8  # Macro sends are planned up to this many of their typical intervals ahead.


class Swaps(Enum):
    """Whether `index` replaces cached contents with tuned parameters, default ones, or never."""

    TUNED = auto()
    UNTUNED = auto()
    NONE = auto()
    """An agent or a rule decides the caches, so the sends must not count on any swap."""


class SwappingLookahead(Lookahead):
    """A policy that chooses both sends and cache replacements (swaps) by one-step lookahead.

    `surcharge` is the extra cost assumed for clearing a queue whose content is not cached. A swap's
    saving counts for `horizon` slots, and must exceed `margin` fetch costs, so an infinite margin
    means no swaps. Both may have an entry for each run, so that tuning can try many in one batch.
    """

    def __init__(self, by_level: list[ByQueue], prices: Array, surcharge: float) -> None:
        network, air_time = by_level[0].network, by_level[0].air_time
        self._tables, plans = _tables(by_level, air_time.send_prices(prices), surcharge)
        super().__init__(network, plans, air_time.station_prices(prices))
        self.horizon: Array | float = (1 + network.weights.fetch) / 2
        self.margin: Array | float = 1.0
        self.drift = np.ones(network.queue_count)
        """`[queue]`: the current request rate over the one in the tables. It scales `horizon`."""

    def at_levels(self, seen: Seen, level_of: Array = ONE_LEVEL) -> Array:
        by_run, fetch = np.ones(len(seen.lengths)), self._network.weights.fetch + _LEAST_MARGIN
        tuning = Tuning(by_run * self.horizon, by_run * self.margin * fetch, self.drift)
        with DECIDING:
            return decide(self._setup, self._work, self._tables, tuning, seen, level_of)


def _tables(
    by_level: list[ByQueue], send_prices: Array, surcharge: float
) -> tuple[Tables, list[list[Plans]]]:
    """Tabulate each queue's cost until a macro station send, by demand, uncached and cached."""
    network, plans = by_level[0].network, []
    queues, contents = network.queues, network.shape[1]
    # `prices[held, queue]` is what the queue's own cell pays to clear it.
    own = np.where(queues.station > 0, send_prices[queues.exists], np.inf)
    prices = np.array([np.where(network.can_swap[queues.station], own + surcharge, np.inf), own])
    times = np.empty((len(by_level), contents, PLAN_COUNT), np.int64)
    at_empty = np.empty((len(by_level), 2, queues.size, PLAN_COUNT))
    for level, model in enumerate(by_level):
        rates = np.bincount(queues.column, model.rates)
        intervals = np.sqrt(2 * (send_prices[0] + 1) / (rates + 1e-9))
        # In a small network, the latest candidate macro send is late enough to stand for never.
        shortest = np.clip(_PLAN_SLOTS / queues.size, 2 * PLAN_COUNT, _LONGEST_PLAN)
        horizons = np.clip(_PLAN_CYCLES * intervals, shortest, _LONGEST_PLAN)[:, np.newaxis]
        # Candidate send times grow geometrically. The linear term keeps them distinct once rounded.
        steps = np.arange(PLAN_COUNT)
        times[level] = np.maximum(horizons ** (steps / steps[-1]) + steps * 0.99, steps + 1)
        # A queue's cost table must cover the arrivals of a few intervals between macro sends, or a
        # few times the length at which its cell would send, whichever is less.
        by_cell = np.sqrt(2 * (prices + 1) * (model.rates + 1e-9))
        usual = np.minimum(4 * model.rates * intervals[queues.column], 3 * by_cell)
        for held in range(2):
            tables = []
            for q, until in enumerate(times[level, queues.column]):
                table = costs_until(model, q, until, usual[held, q], prices[held, q], 1 - held)
                at_empty[level, held, q] = table[0]
                tables.append(table - table[0])
            # The costs at empty queues depend on the caches, so each decision fills them in.
            plans.append(
                [Plans(np.zeros(PLAN_COUNT), tables[m::contents]) for m in range(contents)]
            )
    at_empty[:, :, :contents] += send_prices[0, :, np.newaxis]
    return Tables(times.astype(float), 1 / times, at_empty), plans


@lru_cache(maxsize=4)
def steady_index_with_swaps(model: Scenario, swaps: Swaps) -> Lookahead:
    require_room_for_plans(model.network, 2)
    return index_with_swaps(model, swaps, [ByQueue(model)], [model.rates], lambda same: same)


def index_with_swaps(
    model: Scenario,
    swaps: Swaps,
    by_level: list[ByQueue],
    snapshots: list[Array],
    playing: Callable[[Lookahead], Policy],
    arrivals: Arrivals | None = None,
) -> Lookahead:
    """Build the `index` policy for caches that change, with value tables for each level of demand.

    `by_level` holds each level's per-queue problems. The air-time prices are the mean of the best
    prices for each of the request rates in `snapshots`. Tuning simulates `playing(lookahead)`,
    which must be a policy that infers the demand levels.
    """

    @cache
    def prices_at(surcharge: float) -> Array:
        return np.mean([snapshot_prices(model, rates, surcharge) for rates in snapshots], axis=0)

    def untuned(surcharge: float, margin: float, floor: bool = False) -> SwappingLookahead:
        prices = floored(prices_at(surcharge)) if floor else prices_at(surcharge)
        return SwappingLookahead(by_level, prices, surcharge).with_parameters(margin=margin)

    def floor_helps(surcharge: float, margin: float) -> bool:
        if not floor_matters(model, prices_at(surcharge)):
            return False
        usual, raised = (playing(untuned(surcharge, margin, floor)) for floor in (False, True))
        return unless_beaten(model, usual, raised, arrivals) is raised

    def improved(usual: SwappingLookahead, *rounds: Round) -> tuple[float, SwappingLookahead]:
        def at(horizon: Array | float, margin: Array | float) -> SwappingLookahead:
            return usual.with_parameters(horizon=horizon, margin=margin)

        start = float(usual.horizon), float(usual.margin)
        best, cost = tuned(model, lambda *each: playing(at(*each)), start, rounds, arrivals)
        return cost, at(*best)

    network, fetch = model.network, model.network.weights.fetch
    if swaps is Swaps.NONE or not network.can_swap.any():
        return untuned(np.inf, np.inf, floor_helps(np.inf, np.inf))
    tried = list({k if k == np.inf else k * fetch: m for k, m in _SURCHARGES.items()}.items())
    if swaps is Swaps.UNTUNED:
        return untuned(*tried[0])
    tried = tried if network.queue_count <= FEW_QUEUES else tried[:3]
    floor = floor_helps(*tried[0])
    coarse = (improved(untuned(*numbers, floor), _COARSE_ROUND) for numbers in tried)
    return improved(min(coarse, key=lambda found: found[0])[1], *_FINE_ROUNDS)[1]
