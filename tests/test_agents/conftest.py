from functools import partial

import pytest

from hetcast_baselines import Simulation


@pytest.fixture
def brief_final_scores(monkeypatch):
    """Where a run's final score must be simulated, play only a few slots."""
    brief = partial(Simulation, 2, 50, 0)
    monkeypatch.setattr("hetcast_bench.board.running.planning.Simulation", brief)
