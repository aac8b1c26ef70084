"""Scoring, training, leaderboards, request logs and the paper's experiments."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from hetcast_bench.board.entrants import load_policy, per_observation
from hetcast_bench.board.scoring import evaluate
from hetcast_bench.board.training import train
from hetcast_bench.leaderboards import Leaderboard, leaderboard
from hetcast_bench.paper import reproduce_paper
from hetcast_bench.trace.options import LogFormat, LogNetwork

if TYPE_CHECKING:
    from hetcast_bench.trace.convert import convert_log
    from hetcast_bench.watching import watch

__all__ = [
    "Leaderboard",
    "LogFormat",
    "LogNetwork",
    "convert_log",
    "evaluate",
    "leaderboard",
    "load_policy",
    "per_observation",
    "reproduce_paper",
    "train",
    "watch",
]

# These load a table library and an image library, which the other commands need not wait for.
_ON_DEMAND = {"convert_log": "trace.convert", "watch": "watching"}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return resolve_name(f"{__name__}.{_ON_DEMAND[name]}:{name}")
