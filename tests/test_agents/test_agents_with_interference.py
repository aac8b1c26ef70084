"""Agents learn on a network with several channels, interference and separate bands."""

import pytest

from hetcast_bench import evaluate, leaderboard, train
from obvious import WIDER
from shared_helpers import quick_settings


@pytest.mark.parametrize(
    ("agent", "mode", "steps", "gap"),
    [
        ("afterstate", "joint", 6000, 0.02),
        ("mlp-ppo", "factored", 30_000, 0.05),
        ("dqn", "joint", 10_000, 0.05),
    ],
)
def test_agents_learn(tmp_path, agent, mode, steps, gap):
    keys = WIDER["everything"]["scenario"] | {"action_mode": mode, "drop_cost": 0}
    assert evaluate(keys, "randomized").gap > 0.1
    assert (
        0
        <= train(
            keys, agent, tmp_path / "run", steps=steps, settings=quick_settings(agent)
        ).score.gap
        < gap
    )
    if agent == "afterstate":
        rows = leaderboard(keys, tmp_path, policies=[tmp_path / "run"]).rows
        assert all(row.rank and row.exact for row in rows)
