import csv
import html.parser
import json
import socket
import statistics

import numpy as np
import pytest
from distributed import Client

from hetcast_baselines import Simulation, simulate, solve
from hetcast_bench import evaluate, leaderboard, per_observation
from hetcast_bench.board import sweep
from hetcast_bench.board.rows import Row, ranked
from hetcast_gym import load_scenario
from obvious import REFERENCE, keys_of, wait_until

QUICK = Simulation(runs=4, slots=200, burn_in=20)
POLICIES = """
import sys
import numpy as np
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

def infeasible(scenario):
    return lambda queues: np.ones((len(queues), 2), int)
"""


def test_the_baselines_rows(hetcast, tmp_path):
    rows = hetcast("leaderboard", "small", "--out", "out", "--json")["rows"]
    assert [row["policy"] for row in rows] == ["optimal", "index", "ssa", "randomized", "greedy"]
    assert [row["rank"] for row in rows] == [1, 2, 3, 4, 5]
    for row in (row for row in rows if row["policy"] != "index"):
        cost = REFERENCE["small"][row["policy"]]
        assert row["gap"] == pytest.approx(cost / REFERENCE["small"]["optimal"] - 1, abs=1e-7)
        assert row["delay_cost"] + 3 * row["power_cost"] == pytest.approx(cost)
    saved = json.loads((tmp_path / "out/leaderboard.json").read_text())
    assert (saved["rows"], saved["format_version"], saved["protocol"]["version"]) == (rows, 1, 1)
    assert "17.8606" in hetcast("leaderboard", "small", "--out", "out")


def test_users_policies_join_and_fail_alone(hetcast, tmp_path):
    (tmp_path / "mine.py").write_text(POLICIES)
    specs = [
        "mine.py:like_ssa",
        "mine:declared",
        *(f"mine.py:{n}" for n in ("raises", "exits", "infeasible", "absent")),
    ]
    board = hetcast("leaderboard", "tiny", *(f"--policy={spec}" for spec in specs), "--json")
    rows = {row["policy"]: row for row in board["rows"]}
    simulated, declared, raises, exits, infeasible, absent = (rows[spec] for spec in specs)
    assert (simulated["exact"], declared["exact"]) == (False, True)
    assert simulated["rank"] == declared["rank"] == rows["ssa"]["rank"] > 1
    assert raises["error"].startswith("ZeroDivisionError: division by zero (mine.py, line")
    assert "SystemExit" in exits["error"]
    assert "[1, 1] is infeasible" in infeasible["error"]
    assert "has no absent" in absent["error"]
    assert "ZeroDivisionError" in hetcast("evaluate", "tiny", "--policy", "mine.py:raises", code=2)


def test_a_function_of_one_observation_meets_the_same_arrivals_run_by_run():
    policy, totals = solve("tiny").policy, []

    def act(queues):
        totals.append(queues.sum())
        return int(policy.table[int(queues[0, 0]), int(queues[0, 1]), int(queues[1, 0])])

    assert (
        evaluate("tiny", per_observation("tiny", act), QUICK).run_costs
        == simulate("tiny", policy, QUICK).run_costs
    )
    assert np.flatnonzero(np.array(totals) == 0).tolist() == [0, 220, 440, 660]


def test_ranks_use_paired_noise_and_the_spread_over_seeds():
    noise = np.array([-5.0, 0, 5, 0])

    def ranks(**others):
        rows = [
            Row("s", "a", average_cost=100, run_costs=list(100 + noise)),
            Row("s", "b", average_cost=101, **others),
        ]
        return [row.rank for row in ranked([Row("s", "c", average_cost=200), *rows])]

    assert ranks(run_costs=list(101 + noise)) == [1, 2, 3]
    assert ranks(run_costs=list(101 - noise)) == [1, 1, 3]
    seeds = [{"average_cost": cost} for cost in (99, 101, 104)]
    assert ranks(run_costs=list(101 + noise), seeds=seeds) == [1, 1, 3]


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


def test_names_stay_text(hetcast, tmp_path):
    name = "=<script>x</script>|[a](b) $\\frac$ [red]\x1b[2J"
    load_scenario("tiny").replace(name=name).save(tmp_path / "odd.toml")
    shown = hetcast("leaderboard", "odd.toml")
    assert "[red]\\x1b[2J" in shown
    leaderboard(tmp_path / "odd.toml", tmp_path, policies={name: "ssa"})

    class Page(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag != "script"
            assert all(
                value.startswith(("data:", "#"))
                for key, value in attributes
                if key in ("src", "href")
            )

        def handle_data(self, data):
            texts.append(data)

    texts = []
    Page().feed((tmp_path / "leaderboard.html").read_text())
    assert texts.count(name.replace("\x1b", "\\x1b")) == 3
    markdown = (tmp_path / "leaderboard.md").read_text()
    assert "&lt;script&gt;x&lt;/script&gt;\\|\\[a\\](b)" in markdown
    assert "<script" not in markdown
    with (tmp_path / "leaderboard.csv").open() as file:
        assert {row["scenario"][:2] for row in csv.DictReader(file)} == {"'="}


def test_finished_jobs_are_kept_and_stale_ones_never_used(tmp_path, monkeypatch):
    performed, perform = [], sweep.perform
    monkeypatch.setattr(
        sweep, "perform", lambda job, runs: performed.append(job.name) or perform(job, runs)
    )

    def work(scenario="tiny", steps=100, **options):
        performed.clear()
        leaderboard(
            scenario,
            tmp_path,
            agents=["afterstate"],
            settings={"afterstate": {"steps": steps}},
            workers=1,
            **options,
        )
        return len(performed)

    assert [work(), work(), work(seeds=2), work(steps=200)] == [7, 0, 1, 1]
    assert work(load_scenario("tiny").replace(weight=2)) == work(simulation=QUICK) == 7
    next((tmp_path / "jobs").glob("yardstick*")).write_text("{")
    assert work() + work(load_scenario("tiny").replace(weight=2)) + work(simulation=QUICK) == 1


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, spawn):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    spawn("distributed.cli.dask_scheduler", *local, "--port", port)
    alone = *local, "--nthreads", 1, "--no-nanny"
    workers = {
        name: spawn("distributed.cli.dask_worker", address, *alone, "--name", name) for name in "ab"
    }
    with Client(address, timeout=60, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        arguments = "tiny", "--agent", "afterstate", "--steps", 4000, "--seeds", 4
        run = spawn(
            "hetcast_bench", "leaderboard", *arguments, "--out", "far", "--scheduler", address
        )
        wait_until(lambda: any((tmp_path / "far/jobs").glob("afterstate*")))
        busy = next(worker for worker, jobs in client.processing().items() if jobs)
        workers[client.scheduler_info()["workers"][busy]["name"]].kill()
        assert run.wait(200) == 0
    near = leaderboard(
        "tiny",
        tmp_path / "near",
        agents=["afterstate"],
        seeds=4,
        settings={"afterstate": {"steps": 4000}},
        workers=2,
    )
    far = json.loads((tmp_path / "far/leaderboard.json").read_text())["rows"]
    assert [(r["policy"], r["average_cost"], r["seed_spread"]) for r in far] == [
        (r.policy, pytest.approx(r.average_cost, rel=1e-12), pytest.approx(r.seed_spread))
        for r in near.rows
    ]
    folders = list((tmp_path / "far/runs").iterdir())
    assert len(folders) == 4
    assert evaluate("tiny", folders[0]).exact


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
