"""The share of the requests that an optimal policy drops."""

from itertools import islice

import numpy as np

from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.chain import Chain
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import Scenario
from hetcast_gym.internal import first_state, generators, make_traffic, play_slots, time_scale

# Above this many states, the exact distribution would take longer to find than the policy did.
_MOST_EXACT_STATES = 250_000
_RUNS, _SEED = 128, 5_000_000
# A run's burn-in is this multiple of the network's time scale, within these numbers of slots.
_TIME_SCALES, _SHORTEST_BURN_IN, _LONGEST_BURN_IN = 2.5, 50, 12_500
_FEWEST_SLOTS = 1000  # A run lasts for four burn-ins, or for this many slots if that is more.
_PRECISION = 2e-5  # The runs end early once the drop rate's standard error is about this small.
_LEAST_DROP_RATE = 1e-11  # A lower drop rate is rounding error, and is reported as 0.


def drop_rate_given(scenario: Scenario, served: float) -> float:
    """Return the share of requests dropped, given the long-run number `served` per slot."""
    load = scenario.rates.sum()
    dropped = 1 - served / load if load else 0.0
    return min(float(dropped), 1.0) if dropped > _LEAST_DROP_RATE else 0.0


def optimal_drop_rate(policy: TablePolicy) -> float:
    """Return an optimal policy's drop rate: exact on a small network, and otherwise simulated."""
    if policy.table.size > _MOST_EXACT_STATES:
        return _simulated_drop_rate(policy)
    model = any_model(policy.scenario, bytes_per_state=100)
    service = Decisions(model, policy.table.ravel()).service
    chain = Chain(model, service).subchain(model.start)
    mass = chain.on_all_states(chain.limit(chain.point_mass(model.start)).distribution)
    return drop_rate_given(policy.scenario, mass @ (model.delay - service @ model.delay))


def _simulated_drop_rate(policy: TablePolicy) -> float:
    scenario, network, rngs = policy.scenario, policy.scenario.network, generators(_SEED, _RUNS)
    state, traffic = first_state(network, rngs), make_traffic(scenario)
    traffic.start(rngs)
    # Start from full queues, since one that the policy never serves may take very long to fill.
    state.lengths[:-1, :_RUNS] = network.queues.limit[:, np.newaxis]
    burn_in = int(np.clip(_TIME_SCALES * time_scale(scenario), _SHORTEST_BURN_IN, _LONGEST_BURN_IN))
    played, dropped, arrived = play_slots(network, policy, state, traffic.draw, trusted=True), 0, 0
    for slot in islice(played, burn_in, max(4 * burn_in, _FEWEST_SLOTS)):
        dropped, arrived = dropped + slot.outcome["dropped"].sum(), arrived + slot.arrivals.sum()
        if np.sqrt(dropped + 1) <= _PRECISION * arrived:
            break
    return float(dropped / max(arrived, 1))
