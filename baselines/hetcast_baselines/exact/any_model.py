"""Functions that build a scenario's MDP: with changing caches, with fading, or with neither."""

from hetcast_baselines.exact.caching import CachingModel
from hetcast_baselines.exact.fading import FadingModel
from hetcast_baselines.exact.limits import EXACT, require_memory, require_solvable_fading
from hetcast_baselines.exact.model import Model, queue_model
from hetcast_gym import Scenario

AnyModel = Model | CachingModel | FadingModel
FixedCacheModel = Model | FadingModel
_FLOAT_BYTES = 8  # Fading and a `drop_cost` each need one more float for every state.


def any_model(scenario: Scenario, bytes_per_state: int, *, whole_tails: bool = False) -> AnyModel:
    """Build the scenario's MDP, after checking that the exact methods can handle it.

    Raises `InputError` before allocating anything if the caller's `bytes_per_state`, times the
    number of states, exceeds the free memory.
    """
    EXACT.require(scenario)
    network = scenario.network
    extra_floats = bool(network.fading) + bool(network.weights.drop)
    require_memory(scenario, bytes_per_state + _FLOAT_BYTES * extra_floats)
    require_solvable_fading(network)
    if network.caches_change:
        return CachingModel(scenario, whole_tails=whole_tails)
    return (FadingModel if network.fading else queue_model)(scenario, whole_tails=whole_tails)


def fixed_cache_model(scenario: Scenario, bytes_per_state: int) -> FixedCacheModel:
    """Build the MDP of a scenario that the caller has already checked to have fixed caches."""
    model = any_model(scenario, bytes_per_state)
    assert not isinstance(model, CachingModel)
    return model
