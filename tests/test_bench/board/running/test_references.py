import pytest

from hetcast_baselines import Simulation
from hetcast_bench import compare, leaderboard
from hetcast_bench.board.running.cache import DiskCache

QUICK = Simulation(runs=4, slots=200, burn_in=20)
RULES = ["greedy", "ssa"]
pytestmark = pytest.mark.usefixtures("rough_baselines")


def change_saved_job(out, policy, factor=1.0, kind=None, slots=None):
    """Make a finished job look as if another machine had found a different bound."""
    (path,) = (out / "jobs").glob(f"{policy}-*.json")
    saved, key = DiskCache(path.parent), path.name.partition(".")[0]
    row = saved.get(key)
    row |= {"reference_cost": factor * row["reference_cost"], "reference": kind or row["reference"]}
    saved.put(key, row | {"slots": slots or row["slots"]})
    return row["reference_cost"]


def board(out, scenarios="large"):
    return leaderboard(scenarios, out, baselines=RULES, simulation=QUICK, workers=1)


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_rows_from_different_machines_are_measured_from_the_highest_bound(tmp_path, factor):
    own = board(tmp_path).rows[0].reference_cost
    highest = max(own, change_saved_job(tmp_path, "greedy", factor, slots=800))
    rows = board(tmp_path, ["large", "tiny"]).rows
    for row in rows[:2]:
        assert row.reference_cost == highest
        assert row.gap == pytest.approx(row.average_cost / highest - 1)
    assert [row.reference for row in rows[2:]] == ["optimum", "optimum"]
    assert "its gap is measured from" not in (tmp_path / "leaderboard.md").read_text("utf-8")


@pytest.mark.parametrize(("slots", "is_shared"), [(QUICK.slots, True), (800, False)])
def test_a_hindsight_bound_is_shared_only_for_the_same_slots(tmp_path, slots, is_shared):
    board(tmp_path)
    low = change_saved_job(tmp_path, "ssa", kind="hindsight bound")
    high = change_saved_job(tmp_path, "greedy", 1.01, "hindsight bound", slots)
    bounds = {row.policy: row.reference_cost for row in board(tmp_path).rows}
    assert bounds == {"greedy": high, "ssa": high if is_shared else low}


def test_a_comparison_also_uses_one_bound_for_each_scenario(tmp_path):
    def bounds():
        rows = compare("large", "weight=3", RULES, out=tmp_path, simulation=QUICK, workers=1).rows
        return [row["reference_cost"] for row in rows]

    bounds()
    highest = change_saved_job(tmp_path, "greedy", 1.01)
    assert bounds() == [highest, highest]
