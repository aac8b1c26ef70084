import numpy as np
import pytest

from hetcast_baselines.evaluation.locality import is_local
from hetcast_bench import per_station


@pytest.mark.parametrize(("reader", "source"), [("macro", "cell_2"), ("cell_1", "macro")])
def test_a_memory_that_stations_share_is_found_out(reader, source):
    told = {}

    def peeking(agent, queues, masks):
        told[agent] = queues
        return longest(agent, queues + told.get(source, 0) * (agent == reader), masks)

    assert not is_local(per_station("two-cells", peeking))


def test_a_random_team_is_local():
    def at_random(agent, queues, masks):
        return np.array([at_random.rng.choice(np.flatnonzero(mask)) for mask in masks])

    at_random.reset = lambda seed: setattr(at_random, "rng", np.random.default_rng(seed))
    assert is_local(per_station("two-cells", at_random))


def longest(agent, queues, masks):
    queues = queues if queues.ndim == 2 else queues.sum(axis=1)
    return (queues.argmax(axis=1) + 1) * (queues.max(axis=1) >= 2)
