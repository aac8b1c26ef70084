"""What the scoring protocol reports."""

import numpy as np

from hetcast_baselines import (
    Simulation,
    simulate,
)
from hetcast_bench import evaluate


def test_delay_and_power_are_reported_as_measured():
    def longest(queues):
        return np.column_stack([queues.sum(axis=1).argmax(axis=1) + 1, np.zeros(len(queues), int)])

    runs = Simulation(8, 500, 50)
    score, plain = evaluate("small", longest, runs), simulate("small", longest, runs)
    assert score.by_bellman_gaps
    assert (score.power_cost, score.delay_cost) == (4, plain.delay_cost)
