"""Entries given as a file or module run in separate processes."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hetcast_baselines import Simulation
from hetcast_bench import evaluate, leaderboard
from obvious import REFERENCE

OPTIONS = {"baselines": "none", "simulation": Simulation(2, 20, 20)}
ENTRY = "import config\n\ndef make(scenario):\n    return config.policy(scenario)\n"
COSTS = {name: pytest.approx(REFERENCE["tiny"][name]) for name in ("ssa", "greedy", "optimal")}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def written(name, text):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        # Keep the timestamp fixed, as a quick edit may, so that cached bytecode looks valid.
        os.utime(name, (1e9, 1e9))

    return written


def test_two_entries_each_get_their_own_config(write, monkeypatch):
    for user, rule in [("alice", "ssa"), ("bob", "greedy")]:
        write(f"{user}/mine.py", ENTRY)
        write(f"{user}/config.py", f"from hetcast_baselines import {rule} as policy\n")
    entries, expected = ["alice/mine.py:make", "bob/mine.py:make"], [COSTS["ssa"], COSTS["greedy"]]
    monkeypatch.syspath_prepend("alice")
    rows = leaderboard("tiny", policies=entries, **OPTIONS).rows
    assert [(row.average_cost, row.yours) for row in rows] == [(cost, True) for cost in expected]
    assert [evaluate("tiny", entry).average_cost for entry in entries] == expected


def test_a_learner_runs_again_exactly_when_a_file_that_it_imported_changes(write, monkeypatch):
    def cost_and_runs():
        board = leaderboard("tiny", learners=["code/mine.py:learn"], steps=10, **OPTIONS)
        return board.rows[0].average_cost, len(Path("runs.txt").read_text())

    write(
        "code/mine.py",
        "import importlib\n\ndef learn(task):\n    open('runs.txt', 'a').write('x')\n"
        "    return importlib.import_module('own_library.choice').POLICY.strip()\n"
        "def never():\n    import unused\n",
    )
    write("code/unused.py", "")
    write("library/own_library/choice.py", "POLICY = 'ssa   '")
    monkeypatch.syspath_prepend(Path("library").absolute())
    monkeypatch.setitem(
        sys.modules, "own_library.choice", importlib.import_module("own_library.choice")
    )
    assert cost_and_runs() == (COSTS["ssa"], 1)
    write("code/unused.py", "CHANGED = True")
    assert cost_and_runs() == (COSTS["ssa"], 1)
    write("library/own_library/choice.py", "POLICY = 'greedy'")
    assert cost_and_runs() == (COSTS["greedy"], 2)


def test_a_function_that_uses_a_stale_module_is_not_kept_for_the_fresh_one(write, monkeypatch):
    def learn(task):
        import stale_helper

        return stale_helper.POLICY

    def cost():
        return (
            leaderboard("tiny", learners=[learn], steps=10, workers=1, **OPTIONS)
            .rows[0]
            .average_cost
        )

    write("stale_helper.py", "POLICY = 'ssa'")
    monkeypatch.syspath_prepend(Path.cwd())
    importlib.import_module("stale_helper")
    write("stale_helper.py", "POLICY = 'greedy'")
    assert cost() == COSTS["ssa"]
    del sys.modules["stale_helper"]
    assert cost() == COSTS["greedy"]
    write("stale_helper.py", "POLICY = 'optimal'")
    assert cost() == COSTS["optimal"]


def test_no_learner_can_spoil_the_board(write):
    write(
        "rude.py",
        "import os\n"
        "def noisy(task):\n    print('hello'); os.write(1, b'there')\n"
        "    os.chdir('/')\n    return 'ssa'\n"
        "def greedy(task):\n    raise MemoryError\n"
        "def crashing(task):\n    os._exit(3)\n",
    )
    learners = [f"--learner=rude.py:{name}" for name in ("noisy", "greedy", "crashing")]
    command = [sys.executable, "-m", "hetcast_bench", "leaderboard", "tiny", "--baselines=ssa"]
    done = subprocess.run(
        [*command, *learners, "--steps=10", "--json"], capture_output=True, check=True
    )
    errors = {row["policy"]: row["error"] for row in json.loads(done.stdout)["rows"]}
    assert errors["ssa"] is errors["rude.py:noisy"] is None
    assert errors["rude.py:greedy"].startswith("MemoryError")
    assert "exited with 3" in errors["rude.py:crashing"]
    assert Path("results/leaderboard.json").exists()


def test_a_function_in_the_calling_process_cannot_move_or_end_the_board(write, tmp_path):
    def hungry(task):
        raise MemoryError

    learners = {"moving": lambda task: os.chdir("/") or "ssa", "hungry": hungry}
    rows = leaderboard("tiny", learners=learners, steps=10, workers=1, **OPTIONS).rows
    assert [row.rank for row in rows] == [1, None]
    assert Path.cwd() == tmp_path and Path("results/leaderboard.json").exists()
