"""Score and train policies, make leaderboards, convert request logs and reproduce the paper."""

from contextlib import nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hetcast_bench.animation import watch
    from hetcast_bench.board.entries.adapters import per_batch, per_observation, per_station
    from hetcast_bench.board.entries.entrants import load_policy
    from hetcast_bench.board.running.scoring import evaluate
    from hetcast_bench.board.running.training import train
    from hetcast_bench.delegate import Delegate
    from hetcast_bench.experiments.comparison import compare
    from hetcast_bench.explaining import explain
    from hetcast_bench.leaderboards import Leaderboard, leaderboard
    from hetcast_bench.learning.task import Task
    from hetcast_bench.offline.dataset import record_dataset
    from hetcast_bench.paper import reproduce_paper
    from hetcast_bench.trace.convert import convert_log
    from hetcast_bench.trace.options import LogFormat, LogNetwork

__all__ = [
    "Delegate",
    "Leaderboard",
    "LogFormat",
    "LogNetwork",
    "Task",
    "compare",
    "convert_log",
    "evaluate",
    "explain",
    "leaderboard",
    "load_policy",
    "per_batch",
    "per_observation",
    "per_station",
    "record_dataset",
    "reproduce_paper",
    "train",
    "watch",
]

# Public names are imported on first use, so that the command starts quickly and each subcommand
# loads only the libraries that it needs.
_MODULE_OF = {
    "Delegate": "delegate",
    "Leaderboard": "leaderboards",
    "LogFormat": "trace.options",
    "LogNetwork": "trace.options",
    "Task": "learning.task",
    "compare": "experiments.comparison",
    "convert_log": "trace.convert",
    "evaluate": "board.running.scoring",
    "explain": "explaining",
    "leaderboard": "leaderboards",
    "load_policy": "board.entries.entrants",
    "per_batch": "board.entries.adapters",
    "per_observation": "board.entries.adapters",
    "per_station": "board.entries.adapters",
    "record_dataset": "offline.dataset",
    "reproduce_paper": "paper",
    "train": "board.running.training",
    "watch": "animation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from hetcast_gym.support import needing_extra

    with needing_extra("logs") if name == "convert_log" else nullcontext():
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
