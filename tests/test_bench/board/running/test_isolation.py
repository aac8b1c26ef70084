"""Entries given as a file or module run in separate processes."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hetcast_baselines import Simulation, solve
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


READS_ITS_CONFIG = """
from pathlib import Path

def learn(task):
    with Path("runs.txt").open("a") as runs:
        runs.write("x")
    return Path("config.txt").read_text()
"""


def test_a_users_entry_runs_afresh_unless_the_board_is_resumed(write):
    def cost_and_runs(**options):
        board = leaderboard("tiny", learners=["mine.py:learn"], steps=10, **OPTIONS, **options)
        return board.rows[0].average_cost, len(Path("runs.txt").read_text())

    write("mine.py", READS_ITS_CONFIG)
    write("config.txt", "ssa")
    assert cost_and_runs() == (COSTS["ssa"], 1)
    write("config.txt", "greedy")
    assert cost_and_runs(resume=True) == (COSTS["ssa"], 1)
    assert cost_and_runs() == (COSTS["greedy"], 2)


def test_a_resumed_board_never_mixes_in_results_from_before_the_interrupted_one(write):
    def costs(answers, **options):
        def learn(task):
            if answers[task.seed] is None:
                raise KeyboardInterrupt
            return answers[task.seed]

        board = leaderboard(
            "tiny", learners=[learn], seeds=2, steps=10, workers=1, **OPTIONS, **options
        )
        return [seed["average_cost"] for seed in board.rows[0].seeds]

    costs(["ssa", "ssa"])
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        costs(["greedy", None])
    assert costs([None, "greedy"], resume=True) == [COSTS["greedy"]] * 2


def board_with_a_crash(folder):
    os.chdir(folder)
    learners = ["rude.py:fine", "rude.py:crashing"]
    rows = leaderboard("tiny", learners=learners, steps=10, workers=2, **OPTIONS).rows
    return [(row.rank, bool(row.error)) for row in rows]


def test_a_board_works_inside_a_worker_of_a_multiprocessing_pool(write, tmp_path):
    write("rude.py", "import os\nfine = lambda task: 'ssa'\ncrashing = lambda task: os._exit(3)")
    script = (
        "import multiprocessing, sys; from test_isolation import board_with_a_crash as board\n"
        "print(multiprocessing.get_context('fork').Pool(1).apply(board, [sys.argv[1]]))"
    )
    command = [sys.executable, "-c", script, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert done.stdout.strip() == "[(1, False), (None, True)]", done.stderr


def test_a_function_that_a_worker_cannot_unpickle_runs_in_this_process(write):
    class Local:
        def __call__(self, task):
            return "ssa"

        def __reduce__(self):
            return importlib.import_module, ("only_here",)

    (row,) = leaderboard("tiny", learners=[Local()], seeds=2, steps=10, workers=2, **OPTIONS).rows
    assert row.average_cost == COSTS["ssa"]


def test_resuming_tells_two_paths_under_one_name_apart(write):
    solve("tiny").save("best.npz")
    leaderboard("tiny", policies={"mine": Path("best.npz")}, **OPTIONS)
    board = leaderboard("tiny", policies={"mine": Path("missing.npz")}, resume=True, **OPTIONS)
    assert "missing" in board.rows[0].error


def test_a_learner_named_like_a_baseline_keeps_its_row(write):
    entries = {"learners": {"ssa": lambda task: "greedy"}, "policies": ["ssa"]}
    rows = leaderboard("tiny", steps=10, **entries, **OPTIONS).rows
    assert {row.policy: row.average_cost for row in rows} == {
        "ssa": COSTS["ssa"],
        "ssa (2)": COSTS["greedy"],
    }
