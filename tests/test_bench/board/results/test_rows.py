import statistics

import pytest

from hetcast_bench import evaluate, leaderboard


def test_an_agents_row_is_the_worse_of_its_two_middle_seeds(tmp_path):
    options = {"settings": {"dqn": {"steps": 100, "hidden": 4}}, "baselines": [], "workers": 1}
    board = leaderboard("tiny", tmp_path, agents="dqn", seeds=4, **options)
    (row,) = (row for row in board.rows if row.policy == "dqn")
    costs = sorted(evaluate("tiny", run).average_cost for run in (tmp_path / "runs").iterdir())
    assert len(set(costs)) == 4
    assert sorted(seed["average_cost"] for seed in row.seeds) == costs
    assert row.average_cost == statistics.median_high(costs)
    assert row.seed_spread == pytest.approx(statistics.stdev(costs))
