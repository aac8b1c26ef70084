import numpy as np
import pytest

from hetcast_baselines import Simulation
from hetcast_bench import Leaderboard, leaderboard
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.results.suite import suite_rows
from hetcast_bench.board.running import planning
from hetcast_gym import SUITE, load_scenario
from obvious import random_keys

NOISE = np.array([-0.3, -0.1, 0.1, 0.3])


def rows_of(policy, costs):
    return [
        Row(
            name, policy, 1, cost, gap=cost / 100 - 1, reference_cost=100, run_costs=[*cost + NOISE]
        )
        for name, cost in zip(SUITE, costs, strict=False)
    ]


def test_medians_worsts_intervals_and_ranks():
    costs = np.arange(101.0, 113)
    rows = rows_of("far", costs + 20) + rows_of("near", costs) + rows_of("partial", costs[:11])
    near, mixed, far, partial = suite_rows(rows + rows_of("mixed", costs[::-1] + 0.1))
    assert [(row.policy, row.rank) for row in (near, mixed, far, partial)] == [
        ("near", 1),
        ("mixed", 2),
        ("far", 3),
        ("partial", None),
    ]
    assert (mixed.tied_with_previous, far.tied_with_previous) == (True, False)
    assert (near.median_gap, near.worst_gap) == pytest.approx((0.065, 0.12))
    assert (near.worst_network, mixed.worst_network) == ("suite-12", "suite-01")
    assert near.median_interval == pytest.approx([0.035, 0.095], abs=0.006)
    assert near.worst_interval == pytest.approx([0.118, 0.122], abs=6e-4)
    assert (near.within(0.031), partial.within(9)) == (3 / 12, 11 / 12)
    assert (partial.median_gap, partial.note) == (None, "no ranked result on suite-12")


def stand_in(name):
    """Return a small substitute for a suite network, whose bound would take minutes."""
    keys = random_keys(SUITE.index(name)) | {"macro": {"users": 2, "power": 3}}
    return load_scenario(keys | {"name": name, "drop_cost": 0})


@pytest.mark.usefixtures("rough_baselines")
def test_the_suites_board(hetcast, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "load_scenario", stand_in)
    board = leaderboard(out=tmp_path / "results", suite=True)
    for row in board.suite:
        gaps = [each.gap for each in board.rows if each.policy == row.policy]
        assert (len(gaps), row.median_gap, row.worst_gap) == (12, np.median(gaps), max(gaps))
    assert Leaderboard.load(tmp_path / "results") == board
    assert "Performance profile" in (tmp_path / "results/leaderboard.html").read_text()
    assert hetcast("leaderboard", "--suite").count(" randomized ") == 1
    assert "own networks" in hetcast("leaderboard", "tiny", "--suite", code=2)


@pytest.mark.usefixtures("rough_baselines")
def test_the_suite_on_the_learning_track(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "load_scenario", stand_in)
    options = {"track": "learning", "steps": 15, "workers": 1, "simulation": Simulation(2, 10, 0)}
    board = leaderboard(out=tmp_path, suite=True, policies=["optimal"], **options)
    shares = [
        row.regret[15] / (15 * row.reference_cost) for row in board.rows if row.policy == "plug-in"
    ]
    assert (board.suite[0].worst_gap, board.suite[0].rank) == (0, 1)
    assert (
        max(row.worst_gap for row in board.suite) == pytest.approx(max(shares)) and max(shares) > 0
    )
    assert "Regret, as a share" in (tmp_path / "leaderboard.md").read_text()


@pytest.mark.parametrize("seed", range(8))
def test_worsening_a_run_never_improves_a_rank_on_the_suite(seed):
    rng = np.random.default_rng(seed)

    def rank(runs):
        rows = rows_of("index", np.full(12, 116.0))
        for name, by_seed in zip(SUITE, runs, strict=True):
            seeds = [{"average_cost": each.mean(), "run_costs": list(each)} for each in by_seed]
            middle = sorted(seeds, key=lambda each: each["average_cost"])[1]
            gap = middle["average_cost"] / 100 - 1
            rows.append(Row(name, "agent", 2, gap=gap, reference_cost=100, seeds=seeds, **middle))
        return next(row.rank for row in suite_rows(rows) if row.policy == "agent")

    runs = np.tile(np.add.outer([117, 117.2, 146], NOISE), (12, 1, 1))
    assert rank(runs) == 2
    runs[:, rng.integers(3), rng.integers(4)] += rng.choice([5, 80])
    assert rank(runs) == 2
