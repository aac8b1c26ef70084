from functools import partial

import pytest

from hetcast_baselines import Simulation
from hetcast_bench.learning import meter

WARM_STARTS = {}


@pytest.fixture
def brief_final_scores(monkeypatch):
    """Where a run's final score must be simulated, play only a few slots."""
    brief = partial(Simulation, 2, 50, 0)
    monkeypatch.setattr("hetcast_bench.board.running.planning.Simulation", brief)


@pytest.fixture
def shared_warm_starts(monkeypatch):
    """Warm up each seed's envs once, since every agent starts from the same queues."""
    warm_start = meter.warm_start

    def remembered(scenario, policy, seeds):
        if (key := (scenario, *seeds)) not in WARM_STARTS:
            WARM_STARTS[key] = warm_start(scenario, policy, seeds)
        return WARM_STARTS[key]

    monkeypatch.setattr(meter, "warm_start", remembered)
