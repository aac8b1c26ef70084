import numpy as np

from hetcast_baselines import lower_bound, solve
from hetcast_baselines.bounds import regimes


def test_cells_outside_the_regime_keep_the_bound_valid_and_tighten_it(monkeypatch):
    monkeypatch.setattr(regimes, "_MOST_WITH_CELL_CHANNELS", 0)
    channel = {"power_factor": [0.2, 3], "probabilities": [0.6, 0.4]}
    gains = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        cell = {"users": 6, "cache": [1, 2], "power": rng.uniform(0.1, 1), "fading": channel}
        keys = {"contents": 3, "zipf": 0.3, "weight": 1, "queue_limit": 7, "small_cells": [cell]}
        keys["macro"] = {"users": seed % 3, "power": 3, "fading": channel if seed % 2 else None}
        keys["macro"]["channels"], cell["channels"] = 1 + (seed == 9), 1 + (seed == 10)
        least = keys | {"small_cells": [cell | {"power": 0.2 * cell["power"], "fading": None}]}
        bound, plain = (lower_bound(each, trials=10).lower_bound for each in (keys, least))
        assert bound <= solve(keys).upper + 1e-8, seed
        gains.append(bound - plain)
    assert np.median(gains) > 0.01
