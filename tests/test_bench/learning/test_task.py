import contextlib
import copy

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from hetcast_agents import HetCastVecEnv
from hetcast_gym import FlatObservation, load_scenario
from shared_helpers import board_rows


def stepping_many(task):
    for _ in range(65):
        task.make_env().reset()


def with_own_generator(task):
    env = task.make_env()
    env.reset()
    env.np_random = np.random.default_rng(0)
    env.step(0)


def in_forked_processes(task):
    with contextlib.suppress(Exception):
        SubprocVecEnv([task.make_env], start_method="fork").reset()
    return "optimal"


def test_a_learner_that_fails_or_leaves_the_meter_gets_a_row_that_says_why(tmp_path):
    causes = {
        "ZeroDivisionError": lambda task: 1 / 0,
        "FileNotFoundError": lambda task: (tmp_path / "missing").read_text(),
        "returned None": lambda task: None,
        "has 64 streams": stepping_many,
        "and 65 were": lambda task: task.make_vec(65),
        "controls its envs' arrivals": with_own_generator,
        "cannot be copied": lambda task: copy.deepcopy(task.make_env()),
        "steps would not be counted": lambda task: task.make_env().unwrapped.branch(),
        "DummyVecEnv instead of": lambda task: SubprocVecEnv([task.make_env], start_method="spawn"),
        "in another process": in_forked_processes,
    }
    rows = board_rows(tmp_path, learners=causes)
    assert rows["plug-in"].rank == 1
    for cause in causes:
        assert rows[cause].rank is None and cause in rows[cause].error


def test_a_task_shows_no_rates(tmp_path):
    def learn(task):
        shown = task.scenario, task.make_env().unwrapped.scenario, task.make_vec(2).scenario
        assert not any(scenario.rates.any() or scenario.users.any() for scenario in shown)
        assert task.scenario.network.acts_like(load_scenario("tiny").network)
        return "greedy"

    assert board_rows(tmp_path, learners=[learn])["learn"].error is None


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.usefixtures("most_likely_actions")
def test_an_sb3_model_is_counted_through_its_wrappers(tmp_path, native):
    def learn(task):
        if native:
            env = HetCastVecEnv(task.make_vec(4, autoreset_mode="SameStep"), flat=True)
        else:
            env = make_vec_env(task.make_env, 4, seed=task.seed, wrapper_class=FlatObservation)
        return MaskablePPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=task.seed).learn(500)

    row = board_rows(tmp_path, learners=[learn])["learn"]
    assert (row.streams, row.training_steps, row.exact) == (4, 512, True)
    assert "512 steps, past the budget of 300" in row.note
