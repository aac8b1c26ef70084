"""Programs and files from release 6624e09 keep working. `record.py` took the readings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import record

from hetcast_baselines import Simulation, evaluate_exactly, load_solution, simulate, ssa
from hetcast_bench import Leaderboard, evaluate, leaderboard, train
from hetcast_gym import load_scenario

RELEASE = Path(__file__).parent / "6624e09"
NAMES, FLAGS, TRAJECTORIES, FIGURES = (
    json.loads((RELEASE / f"{name}.json").read_text())
    for name in ("names", "flags", "trajectories", "figures")
)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Work in a copy of the release's files."""
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "files"))


def accepts_the_same_calls(before, now):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    defaults = {name: default for name, _, default in now}
    added = [p for p in now if p[0] not in {name for name, *_ in before}]
    return (
        positional(now)[: len(positional(before))] == positional(before)
        and all(name in defaults and old in (None, defaults[name]) for name, _, old in before)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("name", NAMES)
def test_public_names_keep_their_members_and_parameters(name):
    now = record.public_names()[name]
    for member, before in NAMES[name].items():
        assert member in now
        assert before is None or accepts_the_same_calls(before, now[member]), member


@pytest.mark.parametrize("command", FLAGS)
def test_commands_keep_their_flags(command):
    now = record.flags()[command]
    for flag, (required, default) in FLAGS[command].items():
        assert required or now[flag] == [False, default], flag
        assert flag in now
    assert not [flag for flag in now.keys() - FLAGS[command].keys() if now[flag][0]]


@pytest.mark.parametrize("number", TRAJECTORIES)
def test_a_seed_gives_the_same_trajectory(number):
    assert record.trajectory(**TRAJECTORIES[number]["case"]) == TRAJECTORIES[number]["digest"]


def test_a_scenario_and_its_solution(files):
    assert load_scenario("campus.toml").to_dict() == FIGURES["scenario"]
    solution = load_solution("campus.npz", "campus.toml")
    assert solution.summary() == FIGURES["solution"]
    assert (solution.relative_values == np.load("campus.npz")["relative_values"]).all()
    cost = evaluate_exactly("campus.toml", solution.policy).average_cost
    assert cost == pytest.approx(FIGURES["solution"]["average_cost"], abs=1e-7)


@pytest.mark.parametrize("name", FIGURES["log"])
def test_a_converted_log(files, name):
    path, then = f"log/{name}.toml", FIGURES["log"][name]
    assert record.trajectory("HetCast-v0", scenario=path) == then["trajectory"]
    cost = simulate(path, ssa(path), Simulation(**record.SHORT)).average_cost
    assert cost == pytest.approx(then["ssa"])


@pytest.mark.parametrize("folder", FIGURES["runs"])
def test_a_run_gives_the_same_policy(files, folder):
    assert evaluate("tiny", folder).average_cost == pytest.approx(FIGURES["runs"][folder])


@pytest.mark.parametrize("agent", record.SMALL_AGENTS)
def test_a_finished_run_is_not_trained_again(files, agent):
    stored = json.loads(Path(f"finished/{agent}/result.json").read_text())
    run = train("tiny", agent, f"finished/{agent}", settings=record.SMALL_AGENTS[agent])
    assert (run.curve, run.seconds) == (stored["curve"], stored["seconds"])
    assert (run.score.average_cost, run.score.gap) == (stored["average_cost"], stored["gap"])


@pytest.mark.parametrize("agent", record.SMALL_AGENTS)
def test_an_interrupted_run_ends_as_the_finished_one_did(files, agent):
    kept = json.loads(np.load(f"interrupted/{agent}/checkpoint.npz")["header"].tobytes())["curve"]
    run = train("tiny", agent, f"interrupted/{agent}", settings=record.SMALL_AGENTS[agent])
    assert run.curve[:3] == kept
    resumed, whole = (np.load(f"{how}/{agent}/weights.npz") for how in ("interrupted", "finished"))
    for name in set(whole) - {"header"}:
        np.testing.assert_allclose(resumed[name], whole[name], rtol=1e-3, atol=1e-3)


def test_a_leaderboard_opens_whole(files):
    stored = json.loads(Path("board/leaderboard.json").read_text())
    board = Leaderboard.load("board")
    assert board.protocol == stored["protocol"]
    for now, then in zip(board.to_dict()["rows"], stored["rows"], strict=True):
        assert {key: now[key] for key in then} == then
    board.save("again")
    assert Leaderboard.load("again/leaderboard.json") == board


def test_kept_jobs_spare_their_training(files):
    then = {row.policy: row for row in Leaderboard.load("board").rows}
    settings = {"afterstate": record.SMALL_AGENTS["afterstate"]}
    board = leaderboard("campus.toml", "board", agents=["afterstate"], settings=settings)
    now = {row.policy: row for row in board.rows}
    assert now["afterstate"].training_seconds == then["afterstate"].training_seconds
    for name in ("optimal", "ssa", "greedy", "randomized", "afterstate"):
        assert now[name].average_cost == pytest.approx(then[name].average_cost)
