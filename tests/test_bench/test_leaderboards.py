import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest

from hetcast_agents.training import stages as training
from hetcast_baselines import Simulation, greedy, index
from hetcast_bench import Leaderboard, compare, leaderboard, per_station, watch
from hetcast_gym import load_scenario
from hetcast_gym.support import claimed
from obvious import REFERENCE, keys_of
from obvious_caching import CACHING

QUICK = Simulation(runs=4, slots=200, burn_in=20)
POLICIES = """
import sys
import hetcast_baselines

def like_ssa(scenario):
    inner = hetcast_baselines.ssa(scenario)
    print("chatter")
    return lambda queues: inner(queues)

def declared(scenario):
    policy = like_ssa(scenario)
    policy.stationary = True
    return policy

def raises(scenario):
    return lambda queues: 1 / 0

def exits(scenario):
    sys.exit(3)
"""
CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])


def test_the_baselines_rows(hetcast, tmp_path):
    rows = hetcast("leaderboard", "small", "--out", "out", "--json")["rows"]
    names = ["optimal", "spia", "index", "ssa", "randomized", "greedy"]
    assert [row["policy"] for row in rows] == names
    assert [row["rank"] for row in rows] == [1, 1, 3, 4, None, None]
    for row in (row for row in rows if row["policy"] != "index"):
        cost = REFERENCE["small"][row["policy"].replace("spia", "optimal")]
        assert row["gap"] == pytest.approx(cost / REFERENCE["small"]["optimal"] - 1, abs=1e-7)
        assert row["delay_cost"] + 3 * row["power_cost"] == pytest.approx(cost)
    saved = json.loads((tmp_path / "out/leaderboard.json").read_text())
    assert (saved["rows"], saved["format_version"], saved["protocol"]["version"]) == (rows, 1, 5)
    assert "17.8606" in hetcast("leaderboard", "small", "--out", "out")


def test_a_failing_policy_does_not_affect_other_rows(hetcast, tmp_path):
    (tmp_path / "mine.py").write_text(POLICIES)
    specs = ["mine.py:like_ssa", "mine:declared", "mine.py:exits"]
    policies = {spec: spec for spec in specs} | {"clash": lambda queues: np.ones((4, 2), int)}
    board = leaderboard("tiny", policies=policies, baselines="optimal,ssa", simulation=QUICK)
    rows = {row.policy: row for row in board.rows}
    simulated, declared, exits = (rows[spec] for spec in specs)
    assert (simulated.exact, declared.exact) == (False, True)
    assert declared.rank == rows["ssa"].rank > 1
    assert abs(simulated.average_cost - declared.average_cost) < 2 * simulated.half_width
    assert exits.error.startswith("SystemExit: 3 (mine.py, line")
    assert "[1, 1] is infeasible" in rows["clash"].error
    for name, cause in [("raises", "ZeroDivisionError: division by"), ("absent", "has no absent")]:
        assert cause in hetcast("evaluate", "tiny", "--policy", f"mine.py:{name}", code=2)


def test_moving_traffic_is_never_shown_beside_a_stationary_optimum(tmp_path):
    keys = keys_of("tiny", shifting={"mean_slots": 50, "rankings": [[1, 2], [2, 1]]})
    rows = {row.policy: row for row in leaderboard(keys, tmp_path, simulation=QUICK).rows}
    assert {"fitted-optimal", "adaptive"} <= rows.keys() - {"optimal"} == rows.keys()
    assert all(
        row.reference == "bound by content, told the ranking" and row.gap > 0 and not row.exact
        for row in rows.values()
    )
    assert rows["index"].knows == rows["ssa"].knows == "a fitted model"


def test_a_changed_scenario_does_not_pass_for_a_built_in_one(tmp_path):
    rows = leaderboard(["tiny", load_scenario("tiny").replace(weight=2)], tmp_path).rows
    assert {row.scenario for row in rows} == {"tiny", "tiny (changed)"}


@pytest.mark.parametrize(("full_at", "named"), [(".md", "leaderboard.md"), (".csv", "curve.csv")])
def test_a_full_disk_keeps_the_earlier_board(hetcast, tmp_path, monkeypatch, full_at, named):
    hetcast("leaderboard", "tiny")
    before = {path: path.read_bytes() for path in tmp_path.glob("results/*.*")}
    write = Path.write_bytes

    def failing(path, content):
        write(path, content[: len(content) // 2] if path.suffix == full_at else content)
        if path.suffix == full_at:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", failing)
    message = hetcast("leaderboard", "tiny", "--agent=afterstate", "--steps=40", code=1)
    assert "No space left" in message
    assert named in message
    assert {path: path.read_bytes() for path in tmp_path.glob("results/*.*")} == before
    assert not list(tmp_path.rglob(".partial*"))


def test_a_second_run_into_the_same_folder_is_turned_away(hetcast, tmp_path):
    with claimed(tmp_path / "results", "testing"):
        assert "Another process" in hetcast("leaderboard", "tiny", code=1)
        assert not list(tmp_path.glob("results/[!.]*"))
    for folder in ("results", "results/jobs"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / ".partial-0123abcd.json").touch()
    hetcast("leaderboard", "tiny")
    assert not list(tmp_path.rglob(".partial*"))


@pytest.mark.usefixtures("rough_baselines")
def test_the_board_and_the_gif(hetcast, tmp_path):
    SCENARIO.save(tmp_path / "one.toml")
    shown = hetcast("leaderboard", "one.toml", "--workers", 1)
    assert "fetches" in (tmp_path / "results/leaderboard.md").read_text()
    assert "lwf+lru" in shown and "failed" not in shown
    assert watch(SCENARIO, "optimal", tmp_path / "swaps.gif", slots=3).stat().st_size


def longest(agent, queues, masks):
    queues = queues if queues.ndim == 2 else queues.sum(axis=1)
    return (queues.argmax(axis=1) + 1) * (queues.max(axis=1) >= 2)


@pytest.mark.usefixtures("rough_baselines")
def test_the_team_track_ranks_only_local_teams(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CURVE", Simulation(2, 10, 0))
    told = {}

    def conferring(agent, queues, masks):
        told[agent] = queues
        return longest(agent, sum(told.values()), masks)

    def claiming(queues):
        return np.zeros(queues.shape[:2], int)

    conferring.reset, claiming.local = lambda seed: told.clear(), True
    teams = {
        "mine": per_station("tiny", longest),
        "global": per_station("tiny", longest, observe="global"),
        "conferring": per_station("tiny", conferring),
        "claiming": claiming,
    }
    settings = {"team-ppo": {"steps": 64, "envs": 4, "rollout_slots": 8}}
    board = leaderboard(
        "tiny",
        tmp_path,
        track="team",
        policies=teams,
        agents=["team-ppo"],
        settings=settings,
        simulation=Simulation(4, 300, 100),
        workers=1,
    )
    rows = {row.policy: row for row in board.rows}
    assert {name for name in rows if rows[name].rank} == {"local", "naive", "team-ppo", "mine"}
    assert {name for name in rows if rows[name].local is False} == {"index", *teams} - {"mine"}
    assert 0 <= rows["index"].gap < rows["local"].gap < 0.1
    assert Leaderboard.load(tmp_path).rows == board.rows
    assert "| central | index" in (tmp_path / "leaderboard.md").read_text()


def test_a_board_is_kept_if_the_next_one_would_lose_or_change_a_row(tmp_path):
    def kept_after(scenario="tiny", **options):
        leaderboard(scenario, tmp_path, baselines="ssa", **options)
        return sorted(folder.name for folder in tmp_path.glob("earlier/*"))

    assert kept_after() == kept_after(policies={"mine": greedy("tiny")}) == []
    first = Leaderboard.load(tmp_path)
    assert kept_after(policies={"mine": greedy("tiny")}) == []
    assert kept_after(policies={"mine": index("tiny")}) == ["1"]
    assert kept_after() == ["1", "2"]
    assert kept_after(load_scenario("tiny").replace(weight=2)) == ["1", "2", "3"]
    kept = Leaderboard.load(tmp_path / "earlier/1")
    assert [row.average_cost for row in kept.rows] == [row.average_cost for row in first.rows]
    assert len(list(tmp_path.glob("earlier/1/leaderboard.*"))) == 5
    (tmp_path / "leaderboard.json").write_text('{"format_version": 99}')
    assert kept_after()[-1] == "4"


def test_an_earlier_comparison_and_frontier_are_kept_too(hetcast, tmp_path):
    for policies in (["ssa"], ["ssa", "greedy"], ["greedy"]):
        compare("tiny", {"weight": [1, 2]}, policies, "results")
    for scenario in ("tiny", "tiny", "horizon-1"):
        hetcast("frontier", scenario)
    kept = sorted(
        path.relative_to("results").as_posix() for path in Path().glob("results/*/*/*.csv")
    )
    assert kept == ["earlier/1/compare.csv", "earlier/2/frontier.csv"]
