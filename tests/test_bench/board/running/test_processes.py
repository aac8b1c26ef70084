import threading

from hetcast_baselines import Simulation
from hetcast_bench import leaderboard
from hetcast_bench.board.running import processes

COMMAND = "leaderboard", "tiny", "--agent", "afterstate", "--steps", 1000, "--seeds", 3


def test_baselines_in_workers_give_the_same_rows(tmp_path, monkeypatch):
    def rows(workers):
        options = {
            "baselines": "ssa,lwf,greedy",
            "simulation": Simulation(2, 50, 10),
            "cache": False,
        }
        board = leaderboard("tiny", tmp_path / str(workers), workers=workers, **options)
        return [(row.policy, row.average_cost) for row in board.rows]

    alone, take = rows(1), processes._Lanes.take
    # Stop the calling thread from taking jobs, or it would finish them before a worker starts.
    monkeypatch.setattr(
        processes._Lanes,
        "take",
        lambda *call: (
            None if threading.current_thread() is threading.main_thread() else take(*call)
        ),
    )
    assert rows(2) == alone


def test_workers_that_keep_dying_end_the_run(hetcast, tmp_path, monkeypatch):
    def broken(*_):
        raise processes.BrokenExecutor

    hetcast("leaderboard", "tiny")
    before = (tmp_path / "results/leaderboard.json").read_bytes()
    monkeypatch.setattr(processes._Worker, "_submit", broken)
    assert "killed 3 times" in hetcast(*COMMAND, "--workers", 2, code=1)
    assert (tmp_path / "results/leaderboard.json").read_bytes() == before
