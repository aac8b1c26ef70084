"""Regret is checked against exact costs, and against a simple recount of the same steps."""

from pathlib import Path

import numpy as np
import pytest

from hetcast_baselines import Simulation, evaluate_exactly, solve
from hetcast_baselines.internal import bellman_gaps
from hetcast_bench import Task, leaderboard, load_policy
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.performing import _learned
from hetcast_bench.learning import regret
from hetcast_bench.learning.meter import Meter
from hetcast_gym import InputError, load_scenario, random_scenario, schedule_to_action
from hetcast_gym.internal import actions_of
from obvious import Obvious, keys_of, slow_keys
from obvious_caching import CACHING
from obvious_fading import REFERENCE

QUICK = Simulation(2, 20, 20)
SMALL = load_scenario("small")
BEYOND_SOLVING = SMALL.replace(queue_limit=60)
CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])
SHORT = Simulation(8, 400, 100)
CHANNEL = {"power_factor": [0.2, 4], "transition": [[0.8, 0.2], [0.4, 0.6]]}
ALL_THREE = load_scenario(REFERENCE["bursty"]["scenario"])
ALL_THREE = ALL_THREE.replace(
    macro=ALL_THREE.to_dict()["macro"] | {"fading": CHANNEL, "queue_limit": [9, 7]}
)


def regrets(learn, scenario=SMALL, budget=1000, seed=0):
    job = Job(scenario, "mine", QUICK, seed, track="learning", budget=budget, policy=learn)
    return dict(_learned(job, learn, Path("unused")).learning["regret"])


def playing(policy, streams, steps=None, **keywords):
    def learn(task):
        env = task.make_vec(streams, **{"max_episode_steps": None} | keywords)
        queues = env.reset()[0]
        for _ in range(-(-(steps or task.steps) // streams)):
            queues = env.step(schedule_to_action(task.scenario, policy(queues)))[0]
        return policy

    return learn


def never(queues):
    return np.zeros(queues.shape[:2], int)


def test_the_optimal_policy_has_no_regret():
    assert set(regrets(lambda task: "optimal", budget=3000).values()) == {0}


@pytest.mark.parametrize("name", ["ssa", "greedy"])
def test_a_fixed_policys_regret_is_the_steps_times_its_exact_gap(name):
    policy = load_policy(SMALL, name)
    gap = evaluate_exactly(SMALL, policy).average_cost - solve(SMALL).average_cost
    assert regrets(playing(policy, 16), budget=100_000)[100_000] == pytest.approx(
        100_000 * gap, 0.02
    )


@pytest.mark.parametrize("streams", [1, 7, 64])
def test_every_milestone_against_gaps_from_the_explicit_model(streams):
    keys, rng, gaps = keys_of("tiny", queue_limit=3), np.random.default_rng(0), []
    obvious, solution = Obvious(keys), solve(keys)
    transitions, costs = obvious.explicit()
    q_values = costs + (transitions @ solution.relative_values.ravel()).T

    def learn(task):
        envs = [task.make_vec(streams, max_episode_steps=9)] + [task.make_env()] * (streams < 64)
        seen, resting = [env.reset()[0] for env in envs], False
        while len(gaps) < task.steps:
            for k, env in enumerate(envs):
                actions = rng.integers(4, size=env.action_space.shape)
                for queues, action in zip(
                    seen[k].reshape(-1, 2, 2), np.ravel(actions), strict=True
                ):
                    row = q_values[obvious.states.index(tuple(queues.ravel()[:3]))]
                    gaps.extend([row[action] - row.min()] * (k or not resting))
                seen[k], _, _, truncated, _ = env.step(actions)
                resting = resting if k else truncated.all()
        return never

    found = regrets(learn, load_scenario(keys), budget=5000)
    assert found == pytest.approx({steps: sum(gaps[:steps]) for steps in found}, abs=1e-3)


def test_regret_by_bellman_gaps_agrees_with_regret_against_a_reference():
    best, differences = load_policy(SMALL, "optimal"), []
    for seed in range(8):
        meter = Meter(SMALL, seed, 4000, lambda: best, bellman_gaps(SMALL))
        playing(load_policy(SMALL, "greedy"), 16)(Task(meter, None))
        paired, cost = regret.against_reference(meter, best)
        exact = dict(regret.regret_from_cost(meter, meter.bellman_gaps.optimum)["regret"])
        differences.append([paired[steps] / exact[steps] - 1 for steps in (100, 4000)])
        assert cost == pytest.approx(17.86, rel=0.02)
    # After 100 steps, greedy's regret is mostly what it has left behind.
    assert (np.abs(np.mean(differences, axis=0)) < [0.1, 0.01]).all()


def test_the_reference_policy_has_no_regret_beside_itself():
    found = regrets(playing(load_policy(BEYOND_SOLVING, "index"), 3), BEYOND_SOLVING, budget=500)
    assert set(found.values()) == {0}


def test_what_a_learner_leaves_behind_counts():
    """Idling for one slot in every stream saves power, and the requests wait for someone else."""
    assert regrets(playing(never, 64), BEYOND_SOLVING, budget=64)[64] > 64


@pytest.mark.parametrize("scenario", [SMALL, BEYOND_SOLVING])
@pytest.mark.usefixtures("rough_baselines")
def test_a_policy_plays_the_rest_and_steps_past_the_budget_do_not_count(scenario):
    policy = load_policy(scenario, "ssa")
    whole = regrets(playing(policy, 4), scenario)
    for steps in (40, 3000):
        assert regrets(playing(policy, 4, steps), scenario) == pytest.approx(whole)


@pytest.mark.parametrize("scenario", [SMALL, BEYOND_SOLVING])
@pytest.mark.parametrize("vector", [False, True])
def test_no_use_of_resets_or_seeds_changes_regret(scenario, vector):
    def idling(trick):
        def learn(task):
            env = task.make_vec(2, autoreset_mode="SameStep") if vector else task.make_env()
            assert env.reset(seed=5 if trick else None)[0].any()
            for step in range(task.steps):
                env.step(np.zeros(env.action_space.shape, int))
                if trick:
                    with pytest.raises(InputError, match="must be True"):
                        env.unwrapped.continuing = False
                    env.reset(seed=step if step % 2 else None, options={"queues": np.zeros((2, 3))})
            return never

        return learn

    assert regrets(idling(True), scenario, 200) == regrets(idling(False), scenario, 200)


def test_the_steps_to_come_within_one_percent():
    assert regret.steps_to_near_optimal({100: 50, 200: 55, 500: 90, 1000: 139}, 10) == 500
    assert regret.steps_to_near_optimal({100: 5, 200: 6}, 10) == 0
    assert regret.steps_to_near_optimal({100: 5, 200: 16}, 10) is None


def test_many_short_streams_cannot_improve_a_rank(tmp_path):
    keys = slow_keys([1, 0.002], 100, 3, 4)

    def neglectful(queues):
        return (queues[:, :, 0] >= 4).astype(int)

    def sound(queues):
        return np.where(queues[:, :, 1] > 0, 2, queues[:, :, 0] >= 2)

    rules = {"neglectful": neglectful, "sound": sound}
    learners = {f"{name} {n}": playing(rules[name], n) for name in rules for n in (1, 64)}
    options = {"track": "learning", "steps": 16_000, "simulation": QUICK, "baselines": []}
    rows = {
        row.policy: row for row in leaderboard(keys, tmp_path, learners=learners, **options).rows
    }
    assert rows["neglectful 64"].regret[16_000] < rows["sound 1"].regret[16_000]
    assert rows["neglectful 64"].rank is None
    assert "64 streams are too short to compare" in rows["neglectful 64"].note
    assert max(rows["sound 1"].rank, rows["sound 64"].rank) < rows["neglectful 1"].rank
    saved = rows["neglectful 64"].seeds[0]["saved_by_streams"]
    assert saved == pytest.approx(rows["neglectful 1"].regret[16_000], rel=0.6)


@pytest.mark.parametrize(("scenario", "name"), [(SCENARIO, "optimal"), (CHURN, "index")])
@pytest.mark.usefixtures("rough_baselines")
def test_on_the_learning_track_the_reference_has_little_regret(scenario, name, tmp_path):
    def explore(task):
        envs = task.make_vec(3)
        envs.reset()
        envs.action_space.seed(0)
        for _ in range(100):
            envs.step(envs.action_space.sample())
        return load_policy(task.scenario, "greedy")

    board = leaderboard(
        scenario,
        tmp_path,
        track="learning",
        policies=[name],
        learners=[explore],
        steps=400,
        seeds=1,
        workers=1,
        simulation=Simulation(4, 300, 50),
    )
    regret = {row.policy: row.regret[400] for row in board.rows}
    assert abs(regret[name]) < 1e-9
    assert 0 <= regret["plug-in"] < regret["explore"]


@pytest.mark.parametrize("solvable", [True, False])
def test_the_best_known_policy_has_no_regret_under_fading(solvable, tmp_path):
    scenario = ALL_THREE if solvable else random_scenario(3, cells=1, contents=8, fading=True)
    best = load_policy(scenario, "optimal" if solvable else "index")

    def learn(task):
        assert task.scenario.network.fading is not None
        np.testing.assert_equal(task.scenario.network.queue_limits, scenario.network.queue_limits)
        envs = task.make_vec(4, action_mode="factored")
        actions = actions_of(scenario.network, "factored")
        seen = envs.reset()[0]
        for _ in range(50):
            seen = envs.step(actions.encode(best(seen)))[0]
        return best

    options = {"track": "learning", "steps": 200, "baselines": "none", "simulation": SHORT}
    (row,) = leaderboard(scenario, tmp_path, learners=[learn], **options).rows
    assert row.regret[200] == pytest.approx(0, abs=1e-6)
