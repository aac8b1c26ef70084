"""The published rows and bounds, of which a sample is computed again."""

import json
import re

import pytest

from hetcast_baselines import Simulation, index, lower_bound, simulate
from hetcast_baselines.bounds import search
from hetcast_baselines.internal import PROTOCOL, reference_for
from hetcast_bench import Leaderboard, leaderboard
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.planning import Entries, planned_rows
from hetcast_bench.official import FOLDER, official_jobs, official_rows
from hetcast_gym import InputError, load_scenario
from hetcast_gym.internal import LADDERS, RUNG_OF

RULES = {name: REGISTRY[name] for name in ("lwf", "fcfs")}
LEARNER = """
def learn(task):
    (task.folder / "seed.txt").write_text(str(task.seed))
    return "greedy"
"""


@pytest.fixture
def with_rules(quick_boards, monkeypatch):
    """Let two simulated rules play the rungs, which `quick_boards` declares unsuited to them."""
    for name, entry in RULES.items():
        monkeypatch.setitem(REGISTRY, name, entry)


@pytest.fixture(scope="module")
def official():
    return {(row.policy, row.scenario): row for row in Leaderboard.official("core").rows}


@pytest.mark.every_baseline
@pytest.mark.parametrize("file", sorted(FOLDER.glob("core/*.json")), ids=lambda file: file.stem)
def test_a_published_policy_has_todays_settings_and_every_rung_that_it_supports(file, official):
    stored, name = json.loads(file.read_text()), file.stem
    agents = {name: name} if stored["settings"] else {}
    entries = Entries("final", Simulation(), agents=agents, budget=10**6, ladder="core")
    planned = {rung: planned_rows(load_scenario(rung), entries) for rung in LADDERS["core"]}
    jobs = {rung: rows[name][0] for rung, rows in planned.items() if name in rows}
    assert stored["protocol"]["version"] == PROTOCOL
    assert {row["scenario"] for row in stored["rows"]} == jobs.keys()
    for rung, job in jobs.items():
        row = official[name, rung]
        assert job.settings == stored["settings"]
        assert row.reference_cost == pytest.approx(reference_for(job.scenario, Simulation()).cost)
        assert [seed["seed"] for seed in row.seeds] == list(
            range(len(stored["rows"]) // len(jobs) * len(agents))
        )
        assert all(seed["curve"][-1]["steps"] == 10**6 for seed in row.seeds)


@pytest.mark.usefixtures("with_rules")
def test_a_published_agent_and_rule_give_the_same_results_again(official, tmp_path):
    options = {"ladder": "horizon", "agents": ["model-based"], "baselines": ["lwf"]}
    again = {row.policy: row for row in leaderboard("horizon-2", tmp_path, **options).rows}
    assert again["lwf"].gap == pytest.approx(official["lwf", "horizon-2"].gap, abs=1e-5)
    now, then = again["model-based"].seeds[0], official["model-based", "horizon-2"].seeds[0]
    assert now["gap"] == pytest.approx(then["gap"], abs=2e-3)
    for point, stored in zip(now["curve"], then["curve"], strict=True):
        assert point == pytest.approx(stored, rel=0.1, abs=2e-3)


@pytest.mark.parametrize("rung", ["size-1-practice", "size-2", "patience-1"])
def test_a_shipped_bound_is_the_one_that_the_search_finds(rung):
    shipped = reference_for(load_scenario(rung), Simulation()).cost
    assert shipped == pytest.approx(lower_bound(rung).lower_bound, rel=1e-4)


def test_no_rung_needs_a_search_for_its_bound_unless_it_is_changed(monkeypatch):
    monkeypatch.setattr(search, "certify", None)
    assert all(reference_for(load_scenario(name), Simulation()).cost > 0 for name in RUNG_OF)
    with pytest.raises(TypeError):
        reference_for(load_scenario("size-8").replace(weight=4), Simulation())


def test_index_plays_the_same_from_a_certificate_on_disk(tmp_path, monkeypatch):
    def cost(scenario):
        search.remembered_certificate.cache_clear()
        return simulate(scenario, index(scenario), Simulation(2, 300, 0)).average_cost

    expected = cost(load_scenario("size-1").replace(name="mine"))
    with DiskCache(tmp_path).in_use():
        assert cost("size-1") == expected
        monkeypatch.setattr(search, "certify", lambda *_: pytest.fail("It searched again."))
        assert cost("size-1") == expected


@pytest.mark.parametrize("rung", LADDERS["patience"])
def test_index_is_almost_optimal_on_a_patience_rung(official, rung):
    row = official["index", rung]
    assert row.settled and abs(row.gap) < 0.005 and row.drop_rate == 0


def test_one_command_puts_a_learner_beside_the_official_curves(hetcast, tmp_path, official):
    (tmp_path / "mine.py").write_text(LEARNER)
    command = "leaderboard", "horizon-2", "--ladder=core", "--learner=mine.py:learn"
    said = hetcast(*command, "--steps=2000", "--seeds=1", stream="stderr")
    assert re.search(r"about \d+ min", said)
    board = Leaderboard.load(tmp_path / "results")
    rows = {row.policy: row for row in board.rows}
    assert [name for name, row in rows.items() if not row.official] == ["mine.py:learn"]
    assert len(list(tmp_path.glob("results/jobs/*.json"))) == 1
    assert rows["index"].gap == official["index", "horizon-2"].gap
    whole = official["model-based", "horizon-2"].seeds
    for seed, stored in zip(rows["model-based"].seeds, whole, strict=True):
        (point,) = (point for point in stored["curve"] if point["steps"] == 2000)
        assert seed["gap"] == pytest.approx(point["gap"]) and seed["curve"][-1]["steps"] == 2000
    table = (tmp_path / "results/table.tex").read_text()
    assert "Protocol custom" in table and "their curves at 2,000 steps" in table
    assert {"gaps.pdf", "curves.pdf"} < {file.name for file in (tmp_path / "results").iterdir()}


def test_a_budget_before_a_curves_first_point_starts_from_the_untrained_agent():
    jobs = [row for row in official_jobs("core", "set-ppo") if row.scenario == "patience-2"]
    rows = {row.policy: row for row in official_rows("core", ["patience-2"], 1)["patience-2"]}
    gaps = [seed["gap"] for seed in rows["set-ppo"].seeds]
    assert gaps == pytest.approx([job.untrained_gap for job in jobs], abs=1e-3)
    assert "untrained" in rows["set-ppo"].note


def test_a_smaller_budget_shows_the_regret_by_then(official):
    rows = {row.policy: row for row in official_rows("core", ["size-2"], 10_000)["size-2"]}
    whole = official["set-ppo", "size-2"].regret
    assert rows["set-ppo"].regret == pytest.approx({n: whole[n] for n in (1000, 10_000)})


@pytest.mark.usefixtures("with_rules")
def test_an_entry_with_an_official_name_and_other_runs_stands_beside_that_row(tmp_path):
    options = {"agents": ["model-based"], "steps": 640, "simulation": Simulation(4, 200, 50)}
    board = leaderboard("horizon-2", tmp_path, ladder="core", policies=["fcfs"], **options)
    is_official = {row.policy: bool(row.official) for row in board.rows}
    assert is_official["model-based (official)"] and not is_official["model-based"]
    alone = leaderboard("horizon-2", tmp_path, ladder="core", baselines="index")
    assert [(row.policy, row.official) for row in alone.rows] == [("index", True)]


@pytest.mark.every_baseline
def test_the_official_board_is_drawn_for_print_without_running_anything(hetcast, tmp_path):
    hetcast("leaderboard", "--ladder", "core")
    assert Leaderboard.load(tmp_path / "results") == Leaderboard.official("core")
    for name in ("gaps", "curves"):
        pdf = (tmp_path / f"results/{name}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 515.52 " in pdf and b"/Type3" not in pdf


def test_an_unpublished_board_is_refused():
    with pytest.raises(InputError, match="core"):
        Leaderboard.official("../cor")
