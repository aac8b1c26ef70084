"""Users' names are escaped in LaTeX tables, and the tables compile."""

import shutil
import subprocess

import pytest

from hetcast_baselines import Simulation
from hetcast_bench import compare, leaderboard
from hetcast_bench.report.latex import latex_text
from hetcast_gym import load_scenario

SHORT = Simulation(4, 200, 50)
HOSTILE = "[a]_\\input{x} 50% & $#~^<é>--中"


def test_users_names_stay_text_in_latex():
    assert latex_text(HOSTILE) == (
        r"{[}a{]}\_\textbackslash{}input\{x\} 50\% \& \$\#"
        r"$\sim$\^{}\ensuremath{<}\'{e}\ensuremath{>}-{}-(U+4E2D)"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(tmp_path):
    scenario = load_scenario("tiny").replace(name=HOSTILE, queue_limit=2)
    leaderboard(scenario, tmp_path, policies={HOSTILE: "ssa"}, baselines="greedy")
    compare(scenario, "weight=1,2", {HOSTILE: "lwf"}, tmp_path, simulation=SHORT)
    body = r"\input{leaderboard}\input{compare}"
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"],
        cwd=tmp_path,
        capture_output=True,
    )
    assert done.returncode == 0, done.stdout.decode()[-2000:]
