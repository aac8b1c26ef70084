from concurrent.futures import BrokenExecutor
from unittest.mock import Mock

from hetcast_baselines import Simulation
from hetcast_bench import leaderboard
from hetcast_bench.board.running import local

COMMAND = "leaderboard", "tiny", "--agent", "afterstate", "--steps", 1000, "--seeds", 3


def test_baselines_in_workers_give_the_same_rows(tmp_path):
    def rows(workers):
        options = {
            "baselines": "ssa,lwf,index",
            "simulation": Simulation(2, 50, 10),
            "cache": False,
        }
        board = leaderboard("tiny", tmp_path / str(workers), workers=workers, **options)
        return [(row.policy, row.average_cost) for row in board.rows]

    assert rows(2) == rows(1)


def test_workers_that_keep_dying_end_the_run(hetcast, tmp_path, monkeypatch):
    hetcast("leaderboard", "tiny")
    before = (tmp_path / "results/leaderboard.json").read_bytes()
    monkeypatch.setattr(local, "submitted", Mock(side_effect=BrokenExecutor))
    said = hetcast(*COMMAND, "--workers", 2, code=1)
    assert "killed 3 times" in said and "--resume" in said
    assert (tmp_path / "results/leaderboard.json").read_bytes() == before


def test_a_killed_learner_starts_again_in_an_empty_folder(hetcast, tmp_path, monkeypatch):
    def killed(process, function, job, runs, cache):
        (runs / job.key).mkdir(parents=True)
        raise BrokenExecutor

    (tmp_path / "mine.py").write_text("learn = print")
    monkeypatch.setattr(local, "submitted", killed)
    shown = hetcast("leaderboard", "tiny", "--learner=mine.py:learn", "--baselines=none")
    assert "killed 3 times" in shown and "No optimum" not in shown
    assert len(list(tmp_path.glob("results/runs/*"))) == 1
