"""A policy for shifting popularity, which infers the current ranking and plays `index` for it."""

import numpy as np

from hetcast_baselines.policies.caching.by_value import Swaps
from hetcast_baselines.policies.index import index_with
from hetcast_baselines.policies.sends import lengths_after, read
from hetcast_baselines.policies.tuning import FEW_QUEUES, unless_beaten
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import FIXED_NETWORK, Feature, Observation, Support, phases, rows_of
from hetcast_gym.support import Array

_SUPPORT = Support(FIXED_NETWORK | Feature.CHANGING_CACHES | Feature.SHIFTING, name="adaptive")
# Each ranking's policy sends and swaps as if that ranking will last. If rankings last at most this
# many slots on average, the policy for the mean rates is tried too.
_BRIEF_SLOTS = 20


@_SUPPORT
class AdaptivePolicy:
    """A Bayesian filter over the popularity rankings, with an index policy for each ranking.

    It knows the possible rankings and how often they switch, but not which ranking is current.
    """

    def __init__(self, scenario: Scenario, swaps: Swaps = Swaps.TUNED) -> None:
        models = phases(scenario)
        self._network = scenario.network
        self._policies = [index_with(model, swaps) for model in models]
        popularity = np.transpose([model.popularity for model in models])
        self._log_popularity = np.log(popularity[self._network.queues.column] + 1e-300)
        assert scenario.shifting is not None  # `phases` refuses traffic that does not shift.
        self._switching = 1 / scenario.shifting.mean_slots
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._left = np.empty(0)

    def __call__(self, observations: Observation) -> Array:
        rankings, lengths = len(self._policies), read(self._network, observations).lengths
        if len(self._left) != len(lengths):
            self._belief = np.full((len(lengths), rankings), 1 / rankings)
        else:
            arrived = np.maximum(lengths - self._left, 0)
            evidence = arrived @ self._log_popularity + np.log(self._belief + 1e-300)
            seen = np.exp(evidence - evidence.max(axis=1, keepdims=True))
            seen /= seen.sum(axis=1, keepdims=True)
            self._belief = seen + self._switching * ((1 - seen) / (rankings - 1) - seen)
        likeliest = self._belief.argmax(axis=1)
        schedules = np.empty((len(lengths), self._network.schedule_size), dtype=np.int64)
        for ranking in np.unique(likeliest):
            runs = likeliest == ranking
            schedules[runs] = self._policies[ranking](rows_of(observations, runs))
        self._left = lengths_after(self._network, lengths, schedules)
        return schedules


@_SUPPORT
def adaptive(scenario: Scenario, swaps: Swaps = Swaps.TUNED) -> Policy:
    following = AdaptivePolicy(scenario, swaps)
    assert scenario.shifting is not None
    if scenario.shifting.mean_slots > _BRIEF_SLOTS or scenario.network.queue_count > FEW_QUEUES:
        return following
    return unless_beaten(scenario, following, index_with(scenario.fitted(), swaps))


@_SUPPORT
def adaptive_without_swaps(scenario: Scenario) -> Policy:
    return adaptive(scenario, Swaps.NONE)
