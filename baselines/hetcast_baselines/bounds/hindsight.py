"""A lower bound for any traffic: the relaxation by queue, solved on the arrivals that were scored.

Each queue is cleared with full knowledge of its arrivals. Every slot has its own prices and shares,
which start from the fitted model's and climb along supergradients. Any of them give a bound.
"""

from dataclasses import replace

import numpy as np

from hetcast_baselines.bounds import _queue_kernels
from hetcast_baselines.bounds.air_time import AirTime
from hetcast_baselines.bounds.by_queue import ByQueue
from hetcast_baselines.simulation import Simulation, planned
from hetcast_gym import ArrivalProcess, Scenario, load_scenario
from hetcast_gym.internal import Network, ScenarioLike, generators, make_traffic
from hetcast_gym.support import Array, task

_WINDOW_ENTRIES = 2_000_000  # longer runs are cut into windows, each starting from empty queues
_MOST_ENTRIES = 200_000_000
_BUDGET = 400_000_000  # queue-slots, over all passes


def hindsight_bound(
    scenario: ScenarioLike,
    simulation: Simulation | None = None,
    *,
    traffic: ArrivalProcess | None = None,
) -> float:
    """A cost that no policy beats on the arrivals that `simulate` draws from these arguments.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        simulation: The runs to bound; by default `Simulation()`.
        traffic: Your own `ArrivalProcess`, in place of the scenario's arrivals.
    """
    scenario = load_scenario(scenario)
    network, plan = scenario.network, planned(scenario, simulation, traffic)
    runs = 1 if traffic is None and scenario.scored_slots else plan.runs
    window = min(plan.slots, max(_WINDOW_ENTRIES // network.queue_count // runs, 200))
    window = max(min(window, _MOST_ENTRIES // network.queue_count // runs), 1)
    passes = int(np.clip(_BUDGET // (runs * plan.slots * network.queue_count), 2, 300))
    start = _fitted_multipliers(scenario.fitted())
    process = make_traffic(scenario, traffic, scoring=True)
    process.start(generators(plan.seed, runs))
    for _ in range(plan.burn_in):
        process.draw()
    total = 0.0
    with task("hindsight bound, slot", plan.slots) as report:
        for first in range(0, plan.slots, window):
            slots = min(window, plan.slots - first)
            arrivals = np.empty((runs, network.queue_count, slots), dtype=np.int32)
            for t in range(slots):
                routed = network.by_queue(process.draw().astype(np.int64))[:, network.cached]
                arrivals[..., t] = np.minimum(routed, network.queue_limit)
            for run, stream in enumerate(arrivals):
                total += least_total_cost(network, stream, *start, passes)
                report(first + slots * (run + 1) / runs)
    return float(total / (runs * plan.slots))


def may_beat(bound: float, scenario: Scenario, simulation: Simulation) -> bool:
    """Whether a quick sample puts the hindsight bound near enough to be worth working out."""
    sample = replace(simulation, runs=min(simulation.runs, 8), slots=min(simulation.slots, 500))
    return hindsight_bound(scenario, sample) > 0.93 * bound


def _fitted_multipliers(model: Scenario) -> tuple[Array, Array]:
    queues = ByQueue(model)
    prices = queues.best_prices(200)
    return prices, queues.split(prices).shares


def least_total_cost(
    network: Network, arrivals: Array, prices: Array, shares: Array, passes: int
) -> float:
    """A bound on the total cost of `arrivals[queue, slot]` from empty queues."""
    from scipy import sparse

    stations, contents = np.nonzero(network.cached)
    queues, slots = arrivals.shape
    per_content = sparse.csr_array((np.ones(queues), (contents, np.arange(queues))))
    per_station = sparse.csr_array(
        (np.ones(queues), (stations, np.arange(queues))), shape=(network.shape[0], queues)
    )
    air_time = AirTime(network)
    power = air_time.power
    own_power = np.where(stations > 0, power[network.cached], np.inf)[:, None]
    price_step = 0.05 * (prices.mean() + power[0].mean() / len(prices) / 4 + 1)
    prices = np.repeat(prices[:, None], slots, axis=1)
    parts = np.repeat(shares[:, None] + 0.01 * shares.mean() + 1e-9, slots, axis=1)
    clears = np.empty(arrivals.shape, dtype=bool)
    best = 0.0
    for done in range(passes):
        # Each queue pays its part of the content's macro price; the parts sum to 1.
        parts /= (per_content @ parts)[contents]
        rents = air_time.rents(prices.T).T
        by_macro = parts * (power[0, :, None] + rents[0])[contents]
        by_cell = own_power + rents[stations]
        paid = np.minimum(by_macro, by_cell)
        total = _queue_kernels.clear_in_hindsight(arrivals, paid, network.queue_limit, clears)
        best = max(best, total - prices.sum())

        on_macro = clears & (by_macro <= by_cell)
        sends = per_station @ (clears & ~on_macro)
        sends[0] = (parts * on_macro).sum(axis=0)
        overdrawn = air_time.overdraft(sends)
        step = (1 + done / 10) ** -0.75
        prices = np.maximum(prices + price_step * step * overdrawn, 0)
        parts *= 1 + 0.3 * step * on_macro
    return best
