import re

import pytest
from sb3_contrib import MaskablePPO

from hetcast_baselines import Simulation, solve
from hetcast_bench import Leaderboard, leaderboard
from hetcast_bench.board.results.ladder import ladder_rows
from hetcast_bench.board.results.rows import Row
from hetcast_gym import InputError, load_scenario
from hetcast_gym.internal import LADDERS

SHORT = Simulation(4, 200, 50)
LEARNER = """
from pathlib import Path

def learn(task):
    with Path("calls").open("a") as calls:
        calls.write("x")
    env = task.make_vec(4)
    env.reset()
    for _ in range(task.steps // 4):
        env.step(env.action_space.sample())
    return lambda queues: 0 * queues[:, :, 0].astype(int)

learn.knows = "nothing"
"""


def taking(steps, result="optimal"):
    def learn(task):
        env = task.make_env()
        env.reset()
        for _ in range(steps):
            env.step(0)
        return result

    return learn


def first_rung(out, **keywords):
    keywords = {"baselines": "none", "steps": 1000, "simulation": SHORT} | keywords
    return leaderboard("horizon-1", out, ladder="horizon", **keywords)


@pytest.mark.parametrize(
    ("gaps", "score", "could_score_more"),
    [
        ({1: 0.05, 2: 0.01, 3: 0.0501, 4: 0.0, 5: 0.0}, 2, False),
        ({1: 0.0, 2: 0.0, 4: 0.0}, 2, True),
        ({2: 0.0}, 0, True),
        (dict.fromkeys(range(1, 6), 0.0), 5, False),
    ],
)
def test_the_score_counts_solved_rungs_in_a_row(gaps, score, could_score_more):
    rows = [Row(f"horizon-{rung}", "p", gap=gap) for rung, gap in gaps.items()]
    (row,) = ladder_rows(rows, "horizon", 1000)
    assert (row.score, row.could_score_more) == (score, could_score_more)


@pytest.mark.parametrize(
    "flaw", [{"settled": False}, {"unmetered": True}, {"training_steps": 2000}]
)
def test_a_small_gap_solves_nothing_if_it_cannot_be_trusted(flaw):
    assert ladder_rows([Row("size-1", "p", gap=0.01, **flaw)], "size", 1000)[0].score == 0


def test_a_whole_ladder_is_saved_and_loaded(tmp_path):
    board = leaderboard(None, tmp_path, ladder="horizon", baselines=["greedy", "optimal"])
    assert [(row.policy, row.told, row.score) for row in board.ladder] == [
        ("optimal", "the arrival distribution", 5),
        ("greedy", "the costs", 0),
    ]
    assert list(board.ladder[0].gaps) == list(LADDERS["horizon"])
    assert (board.protocol["steps"], board.protocol["version"]) == (1_000_000, 5)
    assert Leaderboard.load(tmp_path) == board
    assert "The gap on each rung" in (tmp_path / "leaderboard.html").read_text()
    assert "| greedy | costs | 0 |" in (tmp_path / "leaderboard.md").read_text()


def test_one_command_enters_a_learner_and_resumes(hetcast, tmp_path):
    (tmp_path / "mine.py").write_text(LEARNER)
    command = "leaderboard", "horizon-2", "horizon-1", "--ladder", "horizon", "--steps", 400
    command += "--learner", "mine.py:learn", "--baselines", "optimal"
    printed = hetcast(*command)
    assert re.search(r"mine.py:learn +nothing +0 +368%\S* +438%", printed)
    assert re.search(r"optimal +arrivals +2\+ +0.0% +0.0%", printed)
    assert hetcast(*command, "--resume") == printed
    assert (tmp_path / "calls").read_text() == "xx"


@pytest.mark.usefixtures("most_likely_actions")
def test_the_budget_is_enforced_with_room_to_finish_a_rollout(tmp_path):
    def with_sb3(task):
        return MaskablePPO("MlpPolicy", task.make_env(), n_steps=256, n_epochs=1).learn(task.steps)

    learners = {"just": taking(1050), "over": taking(1051), "sb3": with_sb3}
    rows = {row.policy: row for row in first_rung(tmp_path, learners=learners).rows}
    assert "budget of 1,000 steps is spent" in rows["over"].error
    assert (rows["just"].gap, rows["sb3"].training_steps) == (0, 1024)
    # The same learner's result on a board that enforces nothing must not stand in for it.
    leaderboard(
        "horizon-1", tmp_path, learners=learners, steps=1000, simulation=SHORT, baselines=[]
    )
    assert first_rung(tmp_path, learners={"over": learners["over"]}).ladder[0].score == 0


@pytest.mark.parametrize("track", ["final", "learning"])
def test_a_policy_that_trained_past_the_budget_solves_nothing_and_is_told_why(
    tmp_path, capsys, track
):
    policy = solve("horizon-1").policy
    policy.training_steps = 5000
    board = first_rung(tmp_path, track=track, policies={"mine": policy})
    board.show()
    assert (board.rows[0].gap, board.ladder[0].score) == (0, 0)
    assert "the budget of 1,000" in capsys.readouterr().out


def test_a_learner_that_returns_a_baseline_is_told_what_that_was(tmp_path):
    learn = taking(0)
    learn.knows = "nothing"
    assert first_rung(tmp_path, learners=[learn]).ladder[0].told == "the arrival distribution"


def test_a_ladder_runs_on_the_learning_track(tmp_path, capsys):
    board = first_rung(tmp_path, track="learning", learners={"a": taking(0), "b": taking(10)})
    assert [row.regret[1000] > 0 for row in board.rows] == [False, True]
    assert [row.score for row in board.ladder] == [1, 1]
    board.show()
    assert "Regret on each rung" in capsys.readouterr().out


def test_our_agents_keep_to_the_budget_and_are_compared_with_untrained_ones(tmp_path):
    stuck = {"mlp-ppo": {"learning_rate": 1e-12}}
    board = first_rung(tmp_path, agents=["q-learning", "mlp-ppo"], settings=stuck, steps=60_000)
    learned, unchanged = board.rows
    assert all(0.9 * 60_000 < row.training_steps <= 60_000 for row in board.rows)
    assert learned.beats_untrained and learned.gap < learned.untrained_gap / 2
    assert unchanged.beats_untrained is False
    assert "not clearly better than untrained" in unchanged.note


@pytest.mark.parametrize(
    ("scenarios", "keywords", "cause"),
    [
        (None, {"ladder": "sise"}, "Did you mean 'size'"),
        ("small", {"ladder": "size"}, "'small' is not a rung"),
        ("horizon-1", {"ladder": "size"}, "not a rung of the size ladder"),
        (load_scenario("size-1").replace(weight=1), {"ladder": "size"}, "changed"),
        (None, {"ladder": "size", "suite": True}, "choose one"),
        (None, {"ladder": "size", "track": "team"}, "not for teams"),
        (None, {"ladder": "size", "agents": ["q-learning"]}, "fits none"),
        (
            None,
            {"ladder": "size", "agents": ["set-ppo"], "settings": {"set-ppo": {"steps": 2e6}}},
            "budget of 1,000,000",
        ),
    ],
)
def test_refusals(tmp_path, scenarios, keywords, cause):
    with pytest.raises(InputError, match=cause):
        leaderboard(scenarios, tmp_path / "never", **keywords)
    assert not (tmp_path / "never").exists()
