from itertools import pairwise

import numpy as np
import pytest

from hetcast_baselines import Simulation
from hetcast_bench import evaluate, leaderboard, load_policy
from hetcast_gym import load_scenario, schedule_to_action
from hetcast_gym.internal import time_scale

SHORT = Simulation(4, 200, 50)


def playing(scenario, policies, rewards, envs=4):
    """A learner that plays each policy for an equal part of its budget, and logs its rewards."""

    def learn(task):
        env = task.make_vec(envs, max_episode_steps=None)
        seen = env.reset()[0]
        for name in policies:
            policy = load_policy(scenario, name)
            for _ in range(task.steps // envs // len(policies)):
                seen, reward, *_ = env.step(schedule_to_action(task.scenario, policy(seen)))
                rewards.extend(reward)
        return policies[-1]

    return learn


def row_of(scenario, learn, out, **options):
    options = {"baselines": [], "simulation": SHORT, "workers": 1} | options
    return leaderboard(scenario, out, learners=[learn], **options).rows[0]


def test_a_curve_follows_the_gap_of_what_is_played(tmp_path):
    learn = playing("horizon-1", ["greedy", "optimal"], [], envs=20)
    row = row_of("horizon-1", learn, tmp_path, steps=20_000)
    gaps = {point["steps"]: point["gap"] for point in row.seeds[0]["curve"]}
    assert gaps[10_000] == pytest.approx(evaluate("horizon-1", "greedy").gap, rel=0.1)
    assert gaps[20_000] == pytest.approx(0, abs=1e-7)


def test_on_a_large_rung_a_curve_and_the_regret_are_the_learners_own_costs(tmp_path):
    rewards = []
    learn = playing("size-1", ["greedy", "ssa"], rewards)
    row = row_of("size-1", learn, tmp_path, steps=2000, ladder="size")
    costs, curve = -np.array(rewards), row.seeds[0]["curve"]
    assert len(curve) > 4 and curve[-1]["steps"] == 2000
    for before, point in pairwise(curve):
        mean = costs[before["steps"] : point["steps"]].mean()
        assert point["gap"] == pytest.approx(mean / row.reference_cost - 1)
    assert row.regret[2000] == pytest.approx(costs.sum() - 2000 * row.reference_cost)
    assert row.rank == 1


def test_a_ladder_gives_the_learning_tracks_regret_where_the_optimum_is_known(tmp_path):
    learn, options = playing("horizon-1", ["greedy"], []), {"ladder": "horizon", "steps": 1000}
    final, learning = (
        row_of("horizon-1", learn, tmp_path, track=track, **options)
        for track in ("final", "learning")
    )
    assert final.regret == learning.regret and final.regret[1000] > 0


def test_saving_power_for_a_moment_does_not_look_better_than_the_bound(tmp_path):
    def idle(task):
        env = task.make_vec(64, max_episode_steps=None)
        env.reset()
        for _ in range(task.steps // 64):
            env.step(np.zeros(env.action_space.shape, int))
        return "greedy"

    curve = row_of("size-1", idle, tmp_path, steps=6400).seeds[0]["curve"]
    assert curve[0]["steps"] >= 64 * time_scale(load_scenario("size-1"))
    assert min(point["gap"] for point in curve) > 0


def test_the_warm_start_does_not_flatter_a_poor_policy(tmp_path):
    def at_random(task):
        env = task.make_vec(64, max_episode_steps=None)
        env.reset()
        env.action_space.seed(0)
        for _ in range(task.steps // 64):
            env.step(env.action_space.sample())
        return "greedy"

    curve = row_of("size-2", at_random, tmp_path, steps=32_000).seeds[0]["curve"]
    costs = [point["average_cost"] for point in curve]
    assert len(costs) > 3 and min(costs) > 0.9 * costs[-1]


def test_a_curve_ends_where_the_learner_stopped(tmp_path):
    def brief(task):
        env = task.make_env()
        env.reset()
        for _ in range(710):
            env.step(0)
        return "greedy"

    curve = row_of("tiny", brief, tmp_path).seeds[0]["curve"]
    assert [point["steps"] for point in curve[-2:]] == [500, 710]


def test_each_seeds_folder_starts_empty_and_is_kept(tmp_path):
    def noting(text):
        def learn(task):
            assert not any(task.folder.iterdir())
            (task.folder / "notes.txt").write_text(f"{text} {task.seed}")
            return "greedy"

        return learn

    row_of("tiny", noting("first"), tmp_path, seeds=2)
    row = row_of("tiny", noting("second"), tmp_path, seeds=2)
    notes = [(tmp_path / "runs" / seed["run"] / "notes.txt").read_text() for seed in row.seeds]
    assert notes == ["second 0", "second 1"]
    earlier = {file.read_text() for file in tmp_path.glob("earlier/runs/*/notes.txt")}
    assert earlier == {"first 0", "first 1"}
