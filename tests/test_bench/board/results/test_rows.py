import statistics

import pytest

from hetcast_bench import evaluate, leaderboard


@pytest.mark.parametrize("seeds", [3, 4])
def test_an_agents_row_is_its_median_seed_or_the_worse_middle_one(tmp_path, seeds):
    settings = {"dqn": {"steps": 100, "hidden": 4}}
    board = leaderboard("tiny", tmp_path, agents="dqn", seeds=seeds, settings=settings, workers=1)
    (row,) = (row for row in board.rows if row.policy == "dqn")
    costs = sorted(evaluate("tiny", run).average_cost for run in (tmp_path / "runs").iterdir())
    assert len(set(costs)) == seeds
    assert sorted(seed["average_cost"] for seed in row.seeds) == costs
    assert row.average_cost == statistics.median_high(costs)
    assert row.seed_spread == pytest.approx(statistics.stdev(costs))
