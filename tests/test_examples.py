"""Each example learns, and ends on a leaderboard. `make examples` runs the skipped ones."""

import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pytest

from hetcast_baselines import Simulation
from hetcast_bench import Leaderboard, compare
from hetcast_bench.board.running import rules

EXAMPLES = Path(__file__).parent.parent / "examples"
ROWS = {
    "clone_from_minari": ("minari", "cloned"),
    "train_maskable_ppo": ("sb3_contrib", "sb3-ppo"),
    "train_pettingzoo_team": ("pettingzoo", "team-global"),
    "train_plain_loop": ("torch", "plain-ppo"),
    "train_tianshou": ("tianshou", "tianshou-dqn"),
    "train_torchrl": ("torchrl", "torchrl-ppo"),
}


@pytest.mark.parametrize("script", [EXAMPLES / f"{name}.py" for name in ROWS], ids=list(ROWS))
def test_an_example_ends_on_a_good_row(script, tmp_path, monkeypatch, capsys, without_plug_in):
    library, name = ROWS[script.stem]
    pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    for track, usual in rules._OF_TRACKS.items():
        monkeypatch.setitem(rules._OF_TRACKS, track, replace(usual, budget=60_000))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    runpy.run_path(str(script), run_name="__main__")
    (row,) = (row for row in Leaderboard.load("results").rows if row.policy == name)
    assert row.exact or "samples its actions" in row.note, row
    assert row.gap < 0.05, row  # greedy, which needs no learning, is above 6%
    assert name in capsys.readouterr().out


def run_example(name, **changes):
    main = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]
    main.__globals__.update(changes)
    main()


def test_every_example_is_tested():
    others = {"discount_or_learning", "train_under_a_power_budget", "compare_on_a_layout"}
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*ROWS, *others, "train_jax"}


@pytest.mark.skipif(not find_spec("jax"), reason="JAX is in the extra `examples`")
def test_the_jax_example_learns_a_rung(tmp_path):
    """It runs in another process, because a process that has used JAX cannot safely fork."""
    briefly = "import train_jax; train_jax.STEPS = 300_000; train_jax.main()"
    shutil.copy(EXAMPLES / "train_jax.py", tmp_path)
    subprocess.run([sys.executable, "-c", briefly], cwd=tmp_path, check=True)
    (row,) = (row for row in Leaderboard.load(tmp_path / "results").rows if row.policy == "jax-ppo")
    assert row.gap < 0.1, row  # An untrained policy is about 60% above the bound.


def test_the_discount_example_splits_each_gap(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_example("discount_or_learning", DISCOUNTS=(0.9,), SLOTS=2000)
    assert capsys.readouterr().out.startswith("0.9: 10.1% by discounting")
    assert (tmp_path / "discount_or_learning.png").exists()


def test_the_budget_example_ends_near_the_frontier(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_example("train_under_a_power_budget", ROLLOUTS=40)
    power, delay = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out)[:2])
    assert power == pytest.approx(2.8, abs=0.3)
    assert delay < 13
    assert (tmp_path / "power_budget.png").exists()


@pytest.mark.usefixtures("rough_baselines")
def test_the_layout_example_is_short_and_writes_a_figure_and_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    small = {"zipf": [0.4], "users": [10], "seed": range(2)}
    briefly = partial(compare, simulation=Simulation(4, 300, 100))
    policies = {"Index": "index", "SSA": "ssa"}
    run_example("compare_on_a_layout", compare=briefly, GRID=small, POLICIES=policies)
    assert len((EXAMPLES / "compare_on_a_layout.py").read_text().splitlines()) <= 40
    assert b"/MediaBox [ 0 0 252 " in (tmp_path / "results/cost.pdf").read_bytes()
    assert "Means over 2 seeds" in (tmp_path / "results/waits.tex").read_text()
