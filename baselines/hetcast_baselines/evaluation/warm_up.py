"""States from a policy's long run, for episodes and streams to start in."""

from collections.abc import Sequence
from itertools import chain, islice

import numpy as np

from hetcast_baselines.evaluation.records import Simulation
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import (
    Observation,
    first_state,
    make_traffic,
    observation,
    play_slots,
    time_scale,
)
from hetcast_gym.support import progress_bar

_MOST_ENTRIES = 100_000_000  # of the past that is kept
_MOST_SLOTS = 50_000


def warm_up_slots(scenario: Scenario) -> int:
    """The protocol's burn-in, up to a limit."""
    return int(np.clip(5 * time_scale(scenario), Simulation.burn_in, _MOST_SLOTS))


def warm_start(scenario: Scenario, policy: Policy, seeds: Sequence[int]) -> Observation:
    """What `policy` leaves after a warm-up, as the first observations of envs with these seeds.

    Rankings and churn move alike forwards and backwards in time. So another future of each env's
    traffic, played backwards, is a past that ends in the hidden state which that env starts in.
    """
    network, slots = scenario.network, warm_up_slots(scenario)
    traffic = make_traffic(scenario)
    traffic.start([np.random.default_rng(seed) for seed in seeds])
    others = [np.random.default_rng([seed, 1]) for seed in seeds]
    if scenario.replay is None:
        traffic = traffic.branched(others)
    else:  # a log has no other future, so any part of it serves
        traffic.start(others)
    state = first_state(network, [np.random.default_rng([seed, 2]) for seed in seeds])
    kept = min(slots, max(_MOST_ENTRIES // len(seeds) // network.queues.exists.size, 1))
    recent = [traffic.draw() for _ in range(kept)] if scenario.shifting or scenario.churn else []
    arrivals = chain((traffic.draw() for _ in range(slots - len(recent))), reversed(recent))
    played = play_slots(network, policy, state, arrivals.__next__)
    with progress_bar("warming up, slot", slots) as report:
        for slot, _ in enumerate(islice(played, slots)):
            report(slot)
    return observation(network, state)
