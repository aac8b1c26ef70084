import json
import os
import socket
import subprocess
from unittest.mock import patch

import psutil
import pytest
from distributed import Client

from hetcast_baselines import Simulation
from hetcast_bench import evaluate, leaderboard
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.running import runner
from hetcast_gym import load_scenario
from obvious import wait_until
from quick_hetcast import LEFT_OUT

QUICK = Simulation(runs=4, slots=200, burn_in=20)
LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
COMMAND = "leaderboard", "tiny", "--agent", "q-learning", "--steps", 20_000, "--seeds", 3


def test_finished_jobs_are_kept_and_stale_ones_never_used(tmp_path, monkeypatch):
    performed, perform = [], runner.perform
    monkeypatch.setattr(
        runner, "perform", lambda job, *rest: performed.append(job.name) or perform(job, *rest)
    )

    def work(scenario="tiny", steps=100, **options):
        performed.clear()
        leaderboard(
            scenario,
            tmp_path,
            agents=["afterstate"],
            settings={"afterstate": {"steps": steps}},
            workers=1,
            cache=False,
            **options,
        )
        return len(performed)

    assert [work(), work(), work(seeds=2), work(steps=200)] == [7, 0, 1, 1]
    assert work(load_scenario("tiny").replace(weight=2)) == work(simulation=QUICK) == 7
    for damage in (
        "{",
        "",
        "{}",
        *(json.dumps({"format_version": 1, "result": r}) for r in ({}, [])),
    ):
        for pattern in ("greedy*", "ssa*"):
            for path in (tmp_path / "jobs").glob(pattern):
                path.write_text(damage)
        assert work() == 2


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The rows of `COMMAND` when nothing goes wrong."""
    out, settings = tmp_path_factory.mktemp("unbroken"), {"q-learning": {"steps": 20_000}}
    with patch.dict(REGISTRY, LEFT_OUT):
        board = leaderboard("tiny", out, agents="q-learning", seeds=3, settings=settings, workers=1)
    return [
        (row.policy, pytest.approx(row.average_cost, rel=1e-12), pytest.approx(row.seed_spread))
        for row in board.rows
    ]


def rows_in(folder):
    rows = json.loads((folder / "leaderboard.json").read_text())["rows"]
    return [(row["policy"], row["average_cost"], row["seed_spread"]) for row in rows]


def test_a_killed_local_workers_jobs_are_run_again(tmp_path, spawn, unbroken):
    run = spawn("quick_hetcast", *COMMAND, "--workers", 2)
    wait_until(lambda: any(tmp_path.glob("results/runs/*/run.json")))
    children = psutil.Process(run.pid).children()
    next(child for child in children if "LokyProcess" in " ".join(child.cmdline())).kill()
    assert run.wait(200) == 0
    assert rows_in(tmp_path / "results") == unbroken


@pytest.fixture
def scheduler(spawn):
    """Start a Dask scheduler. Return its address, its process and a function to add a worker."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    process = spawn("distributed.cli.dask_scheduler", *LOCAL, "--port", port)

    def add_worker(name, **options):
        alone = "--nthreads", 1, "--no-nanny", "--name", name
        return spawn("distributed.cli.dask_worker", address, *LOCAL, *alone, **options)

    return address, process, add_worker


def test_a_cluster_that_loses_a_worker_gives_the_local_results(
    tmp_path, spawn, scheduler, unbroken
):
    address, _, add_worker = scheduler
    workers = {name: add_worker(name) for name in "ab"}
    with Client(address, timeout=60, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        run = spawn("quick_hetcast", *COMMAND, "--no-cache", "--scheduler", address)
        wait_until(lambda: any(tmp_path.glob("results/jobs/*")))
        busy = next(worker for worker, work in client.processing().items() if work)
        workers[client.scheduler_info()["workers"][busy]["name"]].kill()
        assert run.wait(200) == 0
    assert rows_in(tmp_path / "results") == unbroken
    folders = list((tmp_path / "results/runs").iterdir())
    assert len(folders) == 3
    assert evaluate("tiny", folders[0]).exact


def test_a_worker_of_another_version_and_a_lost_scheduler(hetcast, tmp_path, spawn, scheduler):
    address, process, add_worker = scheduler
    stale = tmp_path / "old/hetcast_gym-0.0.1.dist-info"
    stale.mkdir(parents=True)
    (stale / "METADATA").write_text("Metadata-Version: 2.1\nName: hetcast-gym\nVersion: 0.0.1\n")
    old = add_worker("old", env=os.environ | {"PYTHONPATH": str(stale.parent)})
    with Client(address, timeout=60, set_as_default=False) as client:
        assert "HetCast 0.0.1" in hetcast(
            "leaderboard", "tiny", "--no-cache", "--scheduler", address, code=1
        )
        old.kill()
        wait_until(lambda: not client.nthreads())
    add_worker("new")
    run = spawn(
        "quick_hetcast", *COMMAND, "--no-cache", "--scheduler", address, stderr=subprocess.PIPE
    )
    wait_until(lambda: any(tmp_path.glob("results/jobs/*.json")))
    process.kill()
    message = run.communicate(timeout=100)[1].decode()
    assert (run.returncode, address in message, "Traceback" in message) == (1, True, False), message
    assert not (tmp_path / "results/leaderboard.json").exists()
