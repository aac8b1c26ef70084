"""Building a scenario's MDP, after checking that the exact methods can handle it."""

from hetcast_baselines.exact.caching import CachingModel
from hetcast_baselines.exact.limits import EXACT, require_memory, unsolvable_fading
from hetcast_baselines.exact.model import Model, model_without_swaps
from hetcast_gym import InputError, Scenario

_FLOAT_BYTES = 8  # Fading and a `drop_cost` each need one more float for every state.


def any_model(scenario: Scenario, bytes_per_state: int, *, whole_tails: bool = False) -> Model:
    """Build the scenario's MDP. `whole_tails` keeps even the rarest bursts of arrivals.

    Raises `InputError` before allocating anything if the caller's `bytes_per_state`, times the
    number of states, exceeds the free memory.
    """
    EXACT.require(scenario)
    network = scenario.network
    extra_floats = bool(network.fading) + bool(network.weights.drop)
    require_memory(scenario, bytes_per_state + _FLOAT_BYTES * extra_floats)
    if cause := unsolvable_fading(network):
        raise InputError(f"fading: {cause}. Use `hetcast bound` for a certified lower bound.")
    model = model_without_swaps(scenario, whole_tails=whole_tails)
    return CachingModel(network, model) if network.caches_change else model
