"""The hindsight bound on the very arrivals that a simulation scores."""

from dataclasses import replace

import numpy as np

from hetcast_baselines.bounds.hindsight import first_multipliers, least_total_cost
from hetcast_baselines.evaluation.records import Simulation
from hetcast_baselines.evaluation.simulation import planned
from hetcast_gym import ArrivalProcess, Scenario, load_scenario
from hetcast_gym.internal import USES_EVERYTHING, ScenarioLike, generators, make_traffic
from hetcast_gym.support import progress_bar

_WINDOW_ENTRIES = 2_000_000  # longer runs are cut into windows, each starting from empty queues
_MOST_ENTRIES = 200_000_000
_BUDGET = 400_000_000  # queue-slots, over all passes


@USES_EVERYTHING
def hindsight_bound(
    scenario: ScenarioLike,
    simulation: Simulation | None = None,
    *,
    traffic: ArrivalProcess | None = None,
) -> float:
    """A cost that no policy beats on the arrivals that `simulate` draws from these arguments.

    Under fading, every send is charged its station's least power factor.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        simulation: The runs to bound; by default `Simulation()`.
        traffic: Your own `ArrivalProcess`, in place of the scenario's arrivals.
    """
    scenario = load_scenario(scenario)
    network, plan = scenario.network, planned(scenario, simulation, traffic)
    if network.fading:
        network = network.at_power_factors(network.fading.least_factors)
    runs = 1 if traffic is None and scenario.scored_slots else plan.runs
    window = min(plan.slots, max(_WINDOW_ENTRIES // network.queue_count // runs, 200))
    window = max(min(window, _MOST_ENTRIES // network.queue_count // runs), 1)
    passes = int(np.clip(_BUDGET // (runs * plan.slots * network.queue_count), 2, 300))
    start = first_multipliers(scenario)
    process = make_traffic(scenario, traffic, scoring=True)
    process.start(generators(plan.seed, runs))
    for _ in range(plan.burn_in):
        process.draw()
    total = 0.0
    with progress_bar("hindsight bound, slot", plan.slots) as report:
        for first in range(0, plan.slots, window):
            slots = min(window, plan.slots - first)
            arrivals = np.empty((runs, network.queue_count, slots), dtype=np.int32)
            for t in range(slots):
                routed = network.queues.routed(process.draw().astype(np.int64))
                arrivals[..., t] = np.minimum(routed, network.queues.limit)
            for run, stream in enumerate(arrivals):
                total += least_total_cost(network, stream, start, passes)
                report(first + slots * (run + 1) / runs)
    return float(total / (runs * plan.slots))


def may_beat(bound: float, scenario: Scenario, simulation: Simulation) -> bool:
    """Whether a quick sample puts the hindsight bound near enough to be worth working out."""
    sample = replace(simulation, runs=min(simulation.runs, 8), slots=min(simulation.slots, 500))
    return hindsight_bound(scenario, sample) > 0.93 * bound
