"""Programs and files from every release keep working. `record.py` took the readings."""

import json
import shutil
import tomllib
from functools import cache
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import record
from scipy import sparse

from hetcast_agents.training.runs import read_record
from hetcast_baselines import Simulation, evaluate_exactly, export_mdp, load_solution
from hetcast_bench import Leaderboard, evaluate, train
from hetcast_bench.board.running import planning
from hetcast_gym import InputError, load_scenario
from hetcast_gym.internal import as_options, rows_of

HERE = Path(__file__).parent
RELEASES = ["6624e09", "412d4d0", "619a6dc", "899f53e"]
# CHANGELOG.md has the upgrade step for the new defaults of the first two. The default scenario of
# `HetCastVecEnv` is now written as None, and is still "small".
NEW_DEFAULTS = {"continuing", "macro", "scenario"}
# Without `--seeds`, the boards of earlier releases train as many seeds as they did.
NEW_FLAG_DEFAULTS = {("train", "--agent"): "mlp-ppo", ("leaderboard", "--seeds"): "None"}
with_teams_and_datasets = pytest.mark.parametrize("figures", RELEASES[1:], indirect=True)
with_changing_caches = pytest.mark.parametrize("figures", RELEASES[2:], indirect=True)
with_ladders_and_fading = pytest.mark.parametrize("figures", RELEASES[3:], indirect=True)
public_names, flags = cache(record.public_names), cache(record.flags)


def each_of(reading):
    """A case for each entry of a reading, in every release that has it."""
    return pytest.mark.parametrize(
        ("name", "then"),
        [
            pytest.param(name, then, id=f"{path.parent.name}-{name}")
            for path in sorted(HERE.glob(f"*/{reading}.json"))
            for name, then in json.loads(path.read_text()).items()
        ],
    )


@pytest.fixture(params=RELEASES)
def figures(request, tmp_path, monkeypatch):
    """What a release's files should give. The test works in a copy of those files."""
    monkeypatch.chdir(shutil.copytree(HERE / request.param, tmp_path / "files"))
    return json.loads(Path("figures.json").read_text())


def accepts_the_same_calls(before, now):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    defaults = {name: default for name, _, default in now}
    before = [[name, kind, None if name in NEW_DEFAULTS else old] for name, kind, old in before]
    added = [p for p in now if p[0] not in {name for name, *_ in before}]
    return (
        positional(now)[: len(positional(before))] == positional(before)
        and all(name in defaults and old in (None, defaults[name]) for name, _, old in before)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@each_of("names")
def test_public_names_keep_their_members_and_parameters(name, then):
    now = public_names()[name]
    for member, before in then.items():
        assert member in now
        if (name, member) == ("hetcast_baselines.Evaluation", "__init__"):
            continue  # Users get these from HetCast, and the manual never builds one.
        assert before is None or accepts_the_same_calls(before, now[member]), member


@each_of("flags")
def test_commands_keep_their_flags(name, then):
    now = flags()[name]
    for flag, (required, default) in then.items():
        assert required or now[flag] == [False, NEW_FLAG_DEFAULTS.get((name, flag), default)], flag
        assert flag in now
    assert not [flag for flag in now.keys() - then.keys() if now[flag][0]]


def test_a_scenario_and_its_solution(figures):
    assert load_scenario("campus.toml").to_dict() == figures["scenario"]
    solution = load_solution("campus.npz", "campus.toml")
    assert solution.summary().items() >= figures["solution"].items()
    assert (solution.relative_values == np.load("campus.npz")["relative_values"]).all()
    cost = evaluate_exactly("campus.toml", solution.policy).average_cost
    assert cost == pytest.approx(figures["solution"]["average_cost"], abs=1e-7)


def test_a_converted_log(figures):
    assert record.trajectory("log/replay.toml") == figures["log"]["replay"]["trajectory"]
    stations = tomllib.loads(Path("log/fitted.toml").read_text())
    assert load_scenario("log/fitted.toml").rates[0].tolist() == stations["macro"]["rates"]


def test_a_run_gives_the_same_policy(figures):
    for folder, cost in figures["runs"].items():
        assert evaluate("tiny", folder).average_cost == pytest.approx(cost), folder


def trained_again(folder):
    """Repeat the call that began the stored run in `folder`, under its agent's name of today."""
    begun = read_record(folder)
    scenario = load_scenario(folder / "scenario.toml")
    return train(scenario, begun.agent, folder, seed=begun.seed, settings=begun.settings)


def test_a_finished_run_is_not_trained_again(figures):
    for folder in Path().glob("finished/*"):
        stored = json.loads((folder / "result.json").read_text())
        if read_record(folder).design == "first":
            with pytest.raises(InputError, match="differs in design"):
                trained_again(folder)
            continue
        run = trained_again(folder)
        assert (run.curve, run.seconds) == (stored["curve"], stored["seconds"])
        assert (run.score.average_cost, run.score.gap) == (stored["average_cost"], stored["gap"])
        assert run.score.reference_cost == stored["yardstick"]["cost"]
        assert (stored["evaluation"].get("note") or "") in (run.score.note or "")


def test_an_interrupted_run_resumes_from_its_checkpoint(figures, monkeypatch):
    monkeypatch.setattr(record.training, "_CURVE", Simulation(2, 10, 0))
    monkeypatch.setattr(planning, "Simulation", lambda: Simulation(2, 10, 0))
    for folder in Path().glob("interrupted/*"):
        if read_record(folder).design is None:
            kept = json.loads(np.load(folder / "checkpoint.npz")["header"].tobytes())["curve"]
            whole = json.loads(Path("finished", folder.name, "result.json").read_text())
            run = trained_again(folder)
            assert (run.curve[:3], run.steps) == (kept, whole["steps"])
            if run.score.exact:
                assert evaluate("tiny", folder).average_cost == pytest.approx(
                    run.score.average_cost
                )


def test_stored_runs_and_zips_choose_the_schedules_that_they_did(figures):
    assert record.stored_policies() == json.loads(Path("schedules.json").read_text())


def replayed_cost(name, monkeypatch):
    """Check that a dataset's env gives each stored step its reward. Return the mean cost."""
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("datasets").absolute()))
    dataset, costs = minari.load_dataset(name), []
    env = dataset.recover_environment()
    for episode in dataset:
        for slot, (action, reward) in enumerate(zip(episode.actions, episode.rewards, strict=True)):
            stored = rows_of(episode.observations, slot)
            np.testing.assert_equal(env.reset(options=as_options(stored))[0], stored)
            assert env.step(action)[1] == reward
        costs.append(-np.mean(episode.rewards))
    return np.mean(costs)


@with_teams_and_datasets
def test_a_dataset_opens_and_its_env_replays_it(figures, monkeypatch):
    cost = replayed_cost(record.DATASET, monkeypatch)
    assert cost == pytest.approx(figures["dataset"]["average_cost"])


@with_changing_caches
def test_files_with_changing_caches(figures, monkeypatch):
    then, solution = figures["caching"], load_solution("kiosk.npz", "kiosk.toml")
    assert solution.summary().items() >= then["solution"].items()
    cost = evaluate_exactly("kiosk.toml", solution.policy).average_cost
    assert cost == pytest.approx(then["solution"]["average_cost"], abs=1e-7)
    assert record.trajectory("whole-log/replay.toml") == then["log"]
    assert replayed_cost(record.KIOSK_DATASET, monkeypatch) == pytest.approx(then["dataset"])


@with_ladders_and_fading
def test_files_with_fading_bursts_and_unequal_limits(figures, monkeypatch):
    then, solution = figures["fading"], load_solution("valley.npz", "valley.toml")
    assert load_scenario("valley.toml").to_dict() == then["scenario"]
    assert solution.summary().items() >= then["solution"].items()
    cost = evaluate_exactly("valley.toml", solution.policy).average_cost
    assert cost == pytest.approx(then["solution"]["average_cost"], abs=1e-7)
    assert replayed_cost(record.VALLEY_DATASET, monkeypatch) == pytest.approx(then["dataset"])
    stacked = sparse.vstack(export_mdp("valley.toml").transitions)
    assert abs(sparse.load_npz("valley-mdp.npz") - stacked).max() < 1e-12


@with_ladders_and_fading
def test_a_layout_keeps_its_keys(figures):
    assert load_scenario("layout.toml").to_dict() == figures["layout"]


@with_teams_and_datasets
def test_a_wrapped_envs_spec_makes_it_again(figures):
    for spec in figures["dataset"]["specs"]:
        env = gym.make(gym.envs.registration.EnvSpec.from_json(spec))
        assert isinstance(env.reset(seed=0)[0], dict)


@pytest.mark.parametrize(
    "file",
    sorted(HERE.glob("*/*board/leaderboard.json")),
    ids=lambda file: "-".join(file.parts[-3:-1]),
)
def test_a_leaderboard_opens_whole(file, tmp_path):
    stored, board = json.loads(file.read_text()), Leaderboard.load(file.parent)
    board.save(tmp_path)
    saved = json.loads((tmp_path / "leaderboard.json").read_text())
    assert board.protocol == stored["protocol"]
    for now, then in zip(saved["rows"], stored["rows"], strict=True):
        assert {key: now[key] for key in then} == then
    for summary in ("suite", "ladder"):
        for now, then in zip(saved.get(summary, []), stored.get(summary, []), strict=True):
            assert {key: now[key] for key in then} == then
    assert Leaderboard.load(tmp_path / "leaderboard.json") == board
