from collections import Counter

import pytest

from hetcast_baselines import Simulation
from hetcast_bench import leaderboard, leaderboards
from hetcast_bench.board.entries.learners import prepared
from hetcast_bench.board.running.planning import Entries, planned_rows
from hetcast_bench.cli.leaderboard import _by_name
from hetcast_gym import SUITE, InputError, load_scenario
from hetcast_gym.internal import LADDERS, SCENARIOS

SHORT = Simulation(4, 200, 50)


def test_baselines_are_chosen_by_name(hetcast):
    board = hetcast("leaderboard", "tiny", "--baselines", "greedy, ssa", "--json")
    assert [(row["policy"], row["yours"]) for row in board["rows"]] == [
        ("ssa", False),
        ("greedy", False),
    ]
    assert "Did you mean 'index'" in hetcast("leaderboard", "tiny", "--baselines=indx", code=2)
    assert "is an agent" in hetcast("leaderboard", "tiny", "--baselines=dqn", code=2)
    assert "needs a policy" in hetcast("leaderboard", "tiny", "--baselines=none", code=2)


def test_too_many_seeds_are_refused_at_once():
    with pytest.raises(InputError, match="past the limit of 1,000"):
        leaderboard("tiny", agents=["afterstate"], seeds=1_000_000_000)


@pytest.mark.parametrize("ladder", LADDERS)
def test_an_agent_has_the_same_settings_on_every_rung_that_it_fits(ladder):
    agents = ["mlp-ppo", "set-ppo", "afterstate", "residual-ppo", "differential-q", "q-learning"]
    entries = Entries(
        "final", SHORT, {}, {}, {a: a for a in agents}, {}, None, 10**6, False, [], ladder
    )
    planned = [planned_rows(load_scenario(rung), entries) for rung in LADDERS[ladder]]
    for name in agents:
        by_rung = [rows[name] for rows in planned if name in rows]
        is_tabular = name in agents[4:]
        assert len(by_rung) == sum("horizon" in each or not is_tabular for each in LADDERS[ladder])
        seeds = 3 if ladder != "core" else 10 if name in agents[:2] else 5
        for jobs in by_rung:
            assert [job.seed for job in jobs] == list(range(seeds))
            assert jobs[0].settings == by_rung[0][0].settings


def test_a_chosen_baseline_skips_the_rungs_that_it_does_not_fit():
    chosen = {"baselines": ["adaptive", "ssa"], "policies": {"Best": "optimal"}}
    entries = Entries("final", SHORT, ladder="core", **chosen)
    rows = [list(planned_rows(load_scenario(rung), entries)) for rung in ("horizon-2", "shifting")]
    assert rows == [["ssa", "Best"], ["adaptive", "ssa"]]


def test_steps_are_an_agents_too_and_its_folder_may_have_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    board = leaderboard("tiny", agents=["q-learning"], steps=640, baselines=[])
    assert (board.rows[0].training_steps, board.protocol["version"]) == (640, 5)
    next(tmp_path.glob("results/runs/*")).rename("q-learning")
    (row,) = leaderboard("tiny", policies=["q-learning"], baselines=[]).rows
    assert row.average_cost == pytest.approx(board.rows[0].average_cost)


def test_learners_files_of_one_name_do_not_share_a_saved_result(tmp_path):
    keys = set()
    for folder in (tmp_path / "first", tmp_path / "second"):
        folder.mkdir()
        (folder / "mine.py").write_text("learn = print")
        entries = Entries("final", SHORT, learners={"Ours": prepared(f"{folder}/mine.py:learn")})
        keys.add(planned_rows(load_scenario("tiny"), entries)["Ours"][0].key)
    assert len(keys) == 2


@pytest.mark.parametrize("name", ["gamma=0.99", "PPO w/ masks"])
@pytest.mark.parametrize("entry", ["lwf", "module:learn", "lr=1/mine.py:learn", "lr=1"])
def test_a_rows_name_may_look_like_a_setting_or_a_path(tmp_path, monkeypatch, name, entry):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lr=1").mkdir()
    (tmp_path / "lr=1/mine.py").touch()
    assert _by_name([f"{name}={entry}", entry]) == {name: entry, entry: entry}


def test_the_official_board_trains_on_the_built_in_networks_alone(tmp_path, monkeypatch):
    def list_the_jobs(planned, *_):
        raise StopIteration(
            [job for rows in planned.values() for own in rows.values() for job in own]
        )

    monkeypatch.setattr(leaderboards, "run_board", list_the_jobs)
    with pytest.raises(StopIteration) as stopped:
        leaderboard(out=tmp_path, official=True, suite=True)
    jobs = stopped.value.value
    seeds = Counter(job.scenario.name for job in jobs if job.name == "residual-ppo")
    assert seeds == dict.fromkeys(SCENARIOS, 3)
    for agent in ("mlp-ppo", "set-ppo"):
        assert Counter(job.scenario.name for job in jobs if job.name == agent) == seeds
    for rule in ("index", "fluid"):
        assert {job.scenario.name for job in jobs if job.name == rule} == {*SCENARIOS, *SUITE}


def test_wrong_arguments_are_refused_before_any_work(hetcast):
    assert "Did you mean 'learning'" in hetcast("leaderboard", "tiny", "--track=lerning", code=2)
    assert "no file" in hetcast("leaderboard", "tiny", "--learner=missing.py:learn", code=2)
    assert "--official fixes" in hetcast("leaderboard", "--official", "--seeds=1", code=2)
    with pytest.raises(InputError, match="one argument"):
        leaderboard("tiny", learners={"mine": lambda env, steps: None})
