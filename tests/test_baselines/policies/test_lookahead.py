from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hetcast_baselines import greedy
from hetcast_baselines.exact.states import observations_of
from hetcast_baselines.policies.caching.by_value import Swaps, steady_index_with_swaps
from hetcast_gym import load_scenario


@pytest.mark.parametrize(
    ("name", "make"),
    [("fading", greedy), ("caching", lambda model: steady_index_with_swaps(model, Swaps.UNTUNED))],
)
def test_threads_that_share_a_policy_get_the_answers_of_one_thread(name, make):
    scenario, rng = load_scenario(name), np.random.default_rng(0)
    network, policy = scenario.network, make(scenario)
    states = rng.integers(network.state_count, size=(4, 20_000))
    batches = [observations_of(network, batch) for batch in states]
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(policy, batches * 4))
    np.testing.assert_array_equal(answers, [policy(batch) for batch in batches] * 4)
