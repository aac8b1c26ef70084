import json
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import Client

from hetcast_baselines import Simulation
from hetcast_bench import evaluate, leaderboard
from hetcast_bench.board.running import runner
from hetcast_gym import load_scenario
from obvious import wait_until

QUICK = Simulation(runs=4, slots=200, burn_in=20)
LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
TRAINING = {"agents": "q-learning", "seeds": 3, "settings": {"q-learning": {"steps": 20_000}}}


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
            baselines="ssa,greedy",
            workers=1,
            cache=False,
            **options,
        )
        return len(performed)

    assert [work(), work(), work(seeds=2), work(steps=200)] == [3, 0, 1, 1]
    assert work(load_scenario("tiny").replace(weight=2)) == work(simulation=QUICK) == 3
    for damage in ("{", json.dumps({"format_version": 1, "result": {}})):
        for pattern in ("greedy*", "ssa*"):
            for path in (tmp_path / "jobs").glob(pattern):
                path.write_text(damage)
        assert work() == 2


def results(out, **options):
    board = leaderboard("tiny", out, baselines="ssa", cache=False, **TRAINING, **options)
    return [each["average_cost"] for row in board.rows for each in [vars(row), *row.seeds]]


def despite(mishap, out, **options):
    """Return the board's results, with `mishap` running in another thread."""
    with ThreadPoolExecutor(1) as thread:
        happened = thread.submit(mishap)
        found = results(out, **options)
        happened.result()
    return found


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return pytest.approx(results(tmp_path_factory.mktemp("unbroken"), workers=1), rel=1e-12)


def test_a_killed_local_workers_jobs_are_run_again(tmp_path, unbroken):
    others = psutil.Process().children()

    def kill_a_worker():
        wait_until(lambda: any(tmp_path.glob("runs/*/run.json")))
        started = [child for child in psutil.Process().children() if child not in others]
        next(child for child in started if "LokyProcess" in " ".join(child.cmdline())).kill()

    assert despite(kill_a_worker, tmp_path, workers=2) == unbroken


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


def test_a_cluster_refuses_an_old_worker_survives_a_lost_one_and_reports_a_lost_scheduler(
    hetcast, tmp_path, spawn, scheduler, unbroken
):
    address, process, add_worker = scheduler
    stale = tmp_path / "old/hetcast_gym-0.0.1.dist-info"
    stale.mkdir(parents=True)
    (stale / "METADATA").write_text("Metadata-Version: 2.1\nName: hetcast-gym\nVersion: 0.0.1\n")
    old = add_worker("old", env=os.environ | {"PYTHONPATH": str(stale.parent)})
    command = "leaderboard", "tiny", "--baselines=ssa", "--no-cache", "--scheduler", address
    with Client(address, timeout=60, set_as_default=False) as client:
        assert "HetCast 0.0.1" in hetcast(*command, code=1)
        old.kill()
        wait_until(lambda: not client.nthreads())
        workers = {name: add_worker(name) for name in "ab"}
        client.wait_for_workers(2, timeout=60)

        def kill_a_busy_worker():
            wait_until(lambda: any(client.processing().values()))
            busy = next(worker for worker, work in client.processing().items() if work)
            workers[client.scheduler_info()["workers"][busy]["name"]].kill()

        assert despite(kill_a_busy_worker, tmp_path / "out", scheduler=address) == unbroken
    folders = list((tmp_path / "out/runs").iterdir())
    assert len(folders) == 3 and evaluate("tiny", folders[0]).exact

    slow = "import time\ndef learn(task):\n    open('begun', 'w')\n    time.sleep(100)"
    (tmp_path / "slow.py").write_text(slow)
    run = spawn("hetcast_bench", *command, "--learner=slow.py:learn", stderr=subprocess.PIPE)
    wait_until((tmp_path / "begun").exists)
    process.kill()
    message = run.communicate(timeout=100)[1].decode()
    assert (run.returncode, address in message, "Traceback" in message) == (1, True, False), message
    assert not (tmp_path / "results/leaderboard.json").exists()
