import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from scipy import stats

from hetcast_baselines import Simulation, solve
from hetcast_baselines.internal import Told
from hetcast_bench import Leaderboard, leaderboard
from hetcast_bench.board.results.ladder import ladder_rows
from hetcast_bench.board.results.rows import Row, as_seed, merged
from hetcast_bench.report import ladder_chart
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


def trained(rung, gaps, policy="p", **flaws):
    """A row with a seed for each gap, of which the first has the `flaws`."""
    jobs = [Row(rung, policy, average_cost=1 + gap, gap=gap, told=Told.COSTS) for gap in gaps]
    jobs[0] = replace(jobs[0], **flaws)
    return merged([as_seed(job, seed) for seed, job in enumerate(jobs)])


def board_of(rows, ladder="size"):
    protocol = Leaderboard.official("core").protocol | {"ladder": ladder, "steps": 1000}
    return Leaderboard(rows, protocol, ladder=ladder_rows(rows, ladder, 1000))


@pytest.fixture
def drawn(monkeypatch):
    """The figures of a ladder that were saved, which are not rendered."""
    figures = []
    monkeypatch.setattr(ladder_chart, "figure_bytes", lambda each, _: figures.append(each) or b"")
    return figures


def test_the_score_is_a_clipped_geometric_mean_with_an_interval_over_seeds():
    by_rung = {
        "size-2": [0.02, 0.03, 0.025],
        "size-8": [3.0, 0.5, 0.8],
        "horizon-2": [0.0, -0.0001, 0.004],
    }
    (row,) = ladder_rows([trained(*each) for each in by_rung.items()], "core", 1000)
    clipped = np.clip(list(by_rung.values()), 0.001, 1)
    logs = np.log(stats.gmean(clipped))
    interval = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    assert row.mean_gap == pytest.approx(stats.gmean(clipped, axis=None))
    assert row.mean_gap_interval == pytest.approx(interval)
    assert row.group_gaps == pytest.approx(
        {"many queues": stats.gmean(clipped[:2], axis=None), "rare requests": 4e-9 ** (1 / 3)}
    )
    assert row.group_intervals.keys() == row.group_gaps.keys()
    assert (row.gaps["size-8"], row.gap_intervals["size-8"]) == (0.8, [0.5, 3.0])


@pytest.mark.parametrize("seeds", [6, 9, 10, 25])
def test_a_gaps_interval_is_that_of_the_sign_test(seeds):
    gaps = np.random.default_rng(seeds).random(seeds).tolist()
    (row,) = ladder_rows([trained("size-1", gaps)], "size", 1000)
    assert row.gap_intervals["size-1"] == list(stats.quantile_test(gaps).confidence_interval())


@pytest.mark.parametrize(
    "flaw",
    [{"settled": False}, {"drop_rate": 0.02}, {"error": "Oops", "gap": None, "average_cost": None}],
)
def test_a_seed_that_cannot_be_trusted_counts_as_a_gap_of_100_percent(flaw):
    (row,) = ladder_rows([trained("size-1", [0.01] * 4, **flaw)], "size", 1000)
    assert row.mean_gap == pytest.approx(0.01**0.75)


@pytest.mark.parametrize("flaw", [{"unmetered": True}, {"training_steps": 2000}])
def test_steps_outside_the_budget_count_as_a_gap_of_100_percent(flaw):
    assert ladder_rows([Row("size-1", "p", gap=0.01, **flaw)], "size", 1000)[0].mean_gap == 1


def test_a_policy_that_lacks_a_rung_has_only_the_scores_of_its_groups():
    rows = [trained("horizon-2", [0.002], "table"), trained("horizon-2", [0.5], "net")]
    net, table = ladder_rows([*rows, trained("size-2", [0.5], "net")], "core", 1000)
    assert (net.policy, net.mean_gap, net.mean_gap_interval) == ("net", pytest.approx(0.5), None)
    assert (table.mean_gap, table.group_gaps) == (None, {"rare requests": pytest.approx(0.002)})


def test_a_rung_keeps_its_median_if_few_seeds_failed(capsys):
    failure = {"error": "Oops", "gap": None, "average_cost": None, "told": None}
    by_rung = {"size-1": [0, 0.004, 0.02, 0.12, 0.3], "size-2": [0, 0.02]}
    rows = [trained(*each, **failure) for each in by_rung.items()]
    for row in rows:
        row.seeds[0]["error"] = "Oops"
    board_of(rows).show()
    printed = capsys.readouterr().out
    assert re.search(r"p +costs", printed) and re.search(r"p +12% \(0.40-100\) +failed", printed)
    assert "p failed on size-1 (1 of 5 seeds), size-2 (1 of 2 seeds): Oops" in printed


def test_a_minority_of_seeds_that_count_as_100_percent_is_explained(capsys):
    board_of([trained("size-1", [0.01] * 3, settled=False), trained("size-2", [0.01] * 3)]).show()
    assert "p on size-1: some seeds count as 100%" in capsys.readouterr().out


def test_a_board_is_kept_for_the_seeds_that_did_not_fail(tmp_path, drawn):
    row = trained("size-1", [0, 0.02, 0.03], error="Oops", gap=None, average_cost=None)
    row.seeds[0]["error"] = "Oops"
    board_of([row]).save(tmp_path)
    board_of([trained("size-1", [0.02], "other")]).save(tmp_path)
    assert Leaderboard.load(tmp_path / "earlier/1").rows == [row]


def test_the_interval_of_a_negative_gap_holds_it(capsys):
    board_of([trained("size-1", [-0.0008, -0.0005, 0.0002])]).show()
    assert "-0.05% (-0.08 to 0.02)" in capsys.readouterr().out


def test_one_policy_of_a_list_cannot_hide_its_steps_behind_the_median():
    row = trained("size-1", [0.01, 0.02, 0.03], training_steps=5000)
    assert ladder_rows([row], "size", 1000)[0].mean_gap == 1


def test_a_gap_that_does_not_count_is_not_drawn_as_a_good_one(tmp_path, drawn):
    rows = [trained("size-1", [0.02], drop_rate=0.3), trained("size-2", [0.02])]
    board_of(rows).save(tmp_path)
    assert list(drawn[0].axes[1].lines[0].get_ydata()) == [1, 0.02]


def test_a_board_is_saved_when_no_policy_plays_every_rung(tmp_path, drawn):
    name = "experiments/autumn/a_long_folder/mine.py:learn"
    rows = [trained("size-1", [0.02], name), trained("size-7", [0.02], "other")]
    board_of(rows).save(tmp_path)
    names = re.findall(r"^ (\S+) +&", (tmp_path / "table.tex").read_text(), re.MULTILINE)
    assert "".join(names).replace("\\", "") == f"policy{name}other"
    assert max(map(len, names)) <= 30


def test_a_papers_table_has_dashes_in_its_intervals_and_not_in_names(tmp_path, drawn):
    board_of([trained("size-1", [0.02, 0.02], "5% (1-2)")]).save(tmp_path)
    assert re.search(r"\(1-2\) .* \(2.0--2.0\)", (tmp_path / "table.tex").read_text())


def test_figures_of_an_earlier_board_are_set_aside(tmp_path, drawn):
    row = trained("size-1", [0.02])
    row.seeds[0]["curve"] = [{"steps": 1000, "average_cost": 1.02, "gap": 0.02}]
    board_of([row]).save(tmp_path)
    board_of([trained("size-2", [0.02])]).save(tmp_path)
    assert [file.parent.name for file in tmp_path.rglob("curves.pdf")] == ["1"]


@pytest.mark.every_baseline
def test_an_entry_has_one_name_on_all_rungs(tmp_path, drawn):
    policies = {"adaptive": "greedy", 0.5: "greedy"}
    options = {"ladder": "core", "policies": policies, "simulation": SHORT, "workers": 1}
    board = leaderboard(["horizon-2", "shifting"], tmp_path, **options)
    rungs = {row.policy: list(row.gaps) for row in board.ladder}
    assert rungs["adaptive (2)"] == rungs["0.5"] == ["horizon-2", "shifting"]


def test_a_stored_board_gets_its_mean_gap():
    board = Leaderboard.load(Path(__file__).parents[3] / "release/899f53e/size-board")
    (index,) = (row for row in board.ladder if row.policy == "index")
    assert index.mean_gap == pytest.approx((0.00527748622502755 * 0.0030821263577263114) ** 0.5)


def test_a_whole_ladder_is_saved_and_loaded(tmp_path):
    board = leaderboard(None, tmp_path, ladder="horizon", baselines=["greedy", "optimal"])
    greedy = [row.gap for row in board.rows if row.policy == "greedy"]
    assert [(row.policy, row.told, round(row.mean_gap, 3)) for row in board.ladder] == [
        ("optimal", "the arrival distribution", 0.001),
        ("greedy", "the costs", pytest.approx(stats.gmean(np.minimum(greedy, 1)), abs=1e-3)),
    ]
    assert list(board.ladder[0].gaps) == list(LADDERS["horizon"])
    assert (board.protocol["steps"], board.protocol["version"]) == (1_000_000, 5)
    assert Leaderboard.load(tmp_path) == board
    assert "The gap on each rung" in (tmp_path / "leaderboard.html").read_text()
    assert "| optimal | arrivals | ≤0.1% |" in (tmp_path / "leaderboard.md").read_text()


def test_one_command_enters_a_learner_and_resumes(hetcast, tmp_path):
    (tmp_path / "mine.py").write_text(LEARNER)
    command = "leaderboard", "horizon-2", "horizon-1", "--ladder", "horizon", "--steps", 400
    command += "--learner", "mine.py:learn", "--baselines", "optimal"
    printed = hetcast(*command)
    assert re.search(r"mine.py:learn +nothing +1 +100%", printed)
    assert re.search(r"mine.py:learn +368%\S* +438%", printed)
    assert "only 2 of the 5 rungs, and compares rows on just those" in printed
    assert hetcast(*command, "--resume") == printed
    assert (tmp_path / "calls").read_text() == "xx"


def test_an_entry_can_be_named_and_its_mistakes_are_said_last(hetcast, tmp_path):
    (tmp_path / "a=b.py").write_text("def learn(task):\n    return 'greedy'\n")
    command = "leaderboard", "horizon-1", "--ladder=horizon", "--steps=100", "--baselines=none"
    said = hetcast(
        *command, "--learner=Ours=a=b.py:learn", "--policy=a=b.py:learn", stream="stderr"
    )
    assert said.splitlines()[-1].startswith("warning: a=b.py:learn failed: learn takes a task")
    rows = {row.policy: row for row in Leaderboard.load(tmp_path / "results").rows}
    assert "took no step" in rows["Ours"].note
    assert "Did you mean 'learn'" in hetcast(*command, "--learner=a=b.py:lern", code=2)


def test_a_learner_with_bound_arguments_keeps_what_it_declared(tmp_path):
    def learn(task, rule):
        return lambda queues: rule * queues[:, :, 0]

    learn.knows = "nothing"
    (row,) = first_rung(tmp_path, learners={"mine": partial(learn, rule=0)}).rows
    assert row.told == "nothing"
    with pytest.raises(InputError, match=r"not learn\(task, rule\)"):
        first_rung(tmp_path, learners=[learn])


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
    assert first_rung(tmp_path, learners={"over": learners["over"]}).ladder[0].mean_gap == 1


@pytest.mark.parametrize("track", ["final", "learning"])
def test_a_policy_that_trained_past_the_budget_scores_the_worst_and_is_told_why(
    tmp_path, capsys, track
):
    policy = solve("horizon-1").policy
    policy.training_steps = 5000
    board = first_rung(tmp_path, track=track, policies={"mine": policy})
    board.show()
    assert (board.rows[0].gap, board.ladder[0].mean_gap) == (0, 1)
    assert "the budget of 1,000" in capsys.readouterr().out


def test_a_learner_that_returns_a_baseline_is_told_what_that_was(tmp_path):
    learn = taking(0)
    learn.knows = "nothing"
    assert first_rung(tmp_path, learners=[learn]).ladder[0].told == "the arrival distribution"


def test_a_ladder_runs_on_the_learning_track(tmp_path, capsys):
    board = first_rung(tmp_path, track="learning", learners={"a": taking(0), "b": taking(10)})
    assert [row.regret[1000] > 0 for row in board.rows] == [False, True]
    assert [row.mean_gap for row in board.ladder] == pytest.approx([0.001, 0.001])
    board.show()
    assert "Regret on each rung" in capsys.readouterr().out


def test_a_sweep_on_the_practice_twins_shows_no_official_row(tmp_path):
    learners = {f"{steps} idle steps": taking(steps) for steps in (0, 10)}
    board = leaderboard(
        "horizon-2", tmp_path, ladder="core", practice=True, learners=learners, steps=200
    )
    assert {row.scenario for row in board.rows} == {"horizon-2-practice"}
    assert {row.policy for row in board.ladder} == {"index", *learners}
    assert "on its practice twins" in (tmp_path / "table.tex").read_text()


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
        ("size-1-practice", {"ladder": "size"}, "give --practice"),
        ("size-1", {"practice": True}, "belong to a ladder"),
        (None, {"ladder": "size", "suite": True}, "choose one"),
        (None, {"ladder": "size", "track": "team"}, "not for teams"),
        (None, {"ladder": "size", "agents": ["q-learning"]}, "fits none"),
        (None, {"ladder": "size", "agents": ["q-lerning"]}, "Did you mean 'q-learning'"),
        (None, {"ladder": "horizon", "baselines": "adaptive"}, "adaptive fits none"),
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
