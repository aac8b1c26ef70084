"""Helpers that tests in several folders use."""

import itertools

import numpy as np

from hetcast_baselines import Simulation
from hetcast_bench import Leaderboard, leaderboard

LEARNER_FILE = """
import functools
from pathlib import Path

@functools.cache
def chosen():
    from package.helper import POLICY
    return POLICY

def learn(task):
    with Path("calls").open("a") as calls:
        print(task.seed, file=calls)
    env = task.make_vec(4)
    env.reset()
    env.step([0, 0, 0, 0])
    return chosen()
"""
QUICK = Simulation(2, 20, 20)


def board_rows(tmp_path, track="learning", **options):
    options = {"steps": 300, "simulation": QUICK, "workers": 1} | options
    board = leaderboard("tiny", tmp_path, track=track, **options)
    assert Leaderboard.load(tmp_path) == board
    return {row.policy: row for row in board.rows}


def arrays_in(thing, depth=4):
    if isinstance(thing, np.ndarray):
        yield thing
    elif depth:
        parts = (
            thing if isinstance(thing, tuple | list) else getattr(thing, "__dict__", {}).values()
        )
        for part in parts:
            yield from arrays_in(part, depth - 1)


def interrupt_third_measurement(monkeypatch, training):
    """Press Ctrl-C at a run's third point on its learning curve. Return the counter of points."""
    calls, measure = itertools.count(), training._measure

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(training, "_measure", interrupted)
    return calls


QUICK_PPO = {"envs": 50, "rollout_slots": 40, "minibatch": 500, "gamma": 0.9, "play": "most-likely"}


def quick_settings(agent):
    """Settings with which an agent learns a small, fast network in a test's few steps."""
    return QUICK_PPO | {"learning_rate": 3e-3} if agent == "mlp-ppo" else {}
