import pytest

from hetcast_baselines.policies import tuning

SIZE_OF_RUNS = tuning._size_of_runs


@pytest.fixture
def short_tuning(rough_baselines, monkeypatch):
    """Tune for at most 500 slots, which is enough on a small network that mixes quickly."""

    def shorter(model):
        samples, slots = SIZE_OF_RUNS(model)
        return samples, min(slots, 500)

    monkeypatch.setattr(tuning, "_size_of_runs", shorter)
