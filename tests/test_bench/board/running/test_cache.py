import os
from unittest.mock import Mock

import numpy as np
import pytest

from hetcast_baselines import Simulation, frontier, lower_bound, ssa
from hetcast_baselines.analysis import bounded_frontier
from hetcast_baselines.bounds import search
from hetcast_baselines.evaluation import reference
from hetcast_baselines.internal import remembered_frontier
from hetcast_bench import evaluate, leaderboard
from hetcast_bench.board.running import runner
from hetcast_bench.board.running.cache import DiskCache
from hetcast_gym import load_scenario


@pytest.fixture
def board(tmp_path, monkeypatch):
    """Make a board in a new folder, and return its costs and the baselines that it worked out."""
    monkeypatch.setenv("HETCAST_CACHE", str(tmp_path / "cache"))
    performed, perform, folders = [], runner.perform, iter(range(99))
    monkeypatch.setattr(
        runner, "perform", lambda job, *rest: performed.append(job.name) or perform(job, *rest)
    )

    def make(**options):
        performed.clear()
        options = {"baselines": "ssa,greedy", "workers": 1} | options
        rows = leaderboard("tiny", tmp_path / str(next(folders)), **options).rows
        return {row.policy: (row.average_cost, row.gap) for row in rows}, sorted(performed)

    return make


def test_a_later_board_reuses_the_baselines_and_the_reference(board, monkeypatch):
    costs, performed = board()
    assert performed == ["greedy", "ssa"]
    assert board() == (costs, [])
    assert board(cache=False) == (costs, performed)
    monkeypatch.setattr(reference, "_reference_for", None)
    assert board(baselines=[], policies={"mine": ssa("tiny")})[0] == {"mine": costs["ssa"]}


@pytest.mark.parametrize("damage", ["cut", "edited", "no folder", "off"])
def test_a_damaged_or_unusable_cache_does_no_harm(board, tmp_path, monkeypatch, damage):
    first = board()
    for path in (tmp_path / "cache").glob("*.json"):
        text = path.read_text()
        if damage in ("cut", "edited"):
            path.write_text(text[:40] if damage == "cut" else text.replace('cost": ', 'cost": 1'))
    if damage in ("no folder", "off"):
        monkeypatch.setenv("HETCAST_CACHE", "0" if damage == "off" else str(path / "inside a file"))
    assert board() == first


def test_the_least_recently_used_results_go_first_and_other_files_stay(tmp_path):
    cache = DiskCache(tmp_path, most_bytes=3500)
    (tmp_path / "theirs.json").write_text("x" * 9000)
    for age, key in enumerate("abc"):
        cache.put(key, "x" * 1000)
        os.utime(next(tmp_path.glob(f"{key}.*")), (age, age))
    cache.get("a")
    cache.put("d", "x" * 1000)
    assert [key for key in "abcd" if cache.get(key)] == ["a", "c", "d"]
    assert (tmp_path / "theirs.json").exists()


def test_a_baseline_under_a_display_name_is_still_a_baseline(board, tmp_path):
    costs, _ = board()
    assert board(baselines=[], policies={"SSA": "ssa"}) == ({"SSA": costs["ssa"]}, [])
    (row,) = leaderboard("tiny", tmp_path, baselines=[], policies={"SSA": "ssa"}).rows
    assert (row.yours, row.told) == (False, "the arrival distribution")


@pytest.mark.usefixtures("rough_baselines")
def test_a_bound_is_found_once_for_lower_bound_and_every_later_evaluate(monkeypatch):
    monkeypatch.setattr(search, "certify", certify := Mock(wraps=search.certify))
    runs, bound = Simulation(2, 50, 20), lower_bound("large").lower_bound
    first = evaluate("large", "index", runs, waits=True)
    for remembered in (reference._reference_for, reference.long_run_reference):
        remembered.cache_clear()
    search.remembered_certificate.cache_clear()  # As in a new process, only the disk is left.
    assert evaluate("large", "index", runs, waits=True) == first
    assert evaluate("large", ssa("large"), runs).reference_cost == first.reference_cost == bound
    assert certify.call_count == 1
    heavier = evaluate(load_scenario("large").replace(weight=9), "index", runs, waits=True)
    assert heavier.reference_cost != bound
    assert evaluate("large", "index", Simulation(2, 50, 20, 1), waits=True).waits != first.waits


@pytest.mark.usefixtures("rough_baselines")
def test_a_second_power_budget_does_not_search_the_frontier_again(monkeypatch):
    scenario, runs = load_scenario("small").replace(queue_limit=60), Simulation(2, 100, 50)
    least_delay = frontier(scenario, runs).least_delay(2)
    evaluate(scenario, "ssa", runs, power_budget=3)
    remembered_frontier.cache_clear()
    monkeypatch.setattr(bounded_frontier, "index", None)
    assert evaluate(scenario, "ssa", runs, power_budget=2).reference_cost == least_delay


@pytest.mark.usefixtures("rough_baselines")
def test_a_simulation_may_hold_numpy_integers():
    plain, of_numpy = Simulation(2, 50, 20, 3), Simulation(*np.array([2, 50, 20, 3]))
    assert evaluate("large", "ssa", of_numpy) == evaluate("large", "ssa", plain)
