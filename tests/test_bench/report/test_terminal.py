import re

import pytest

from hetcast_baselines import Simulation
from hetcast_bench import leaderboards


@pytest.mark.every_baseline
@pytest.mark.usefixtures("rough_baselines")
def test_every_baseline_has_a_row_and_the_table_fits_a_terminal(hetcast, monkeypatch):
    monkeypatch.setattr(leaderboards, "checked_simulation", lambda _: Simulation(8, 500, 100))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "100")
    shown = re.sub(r"\x1b\[[\d;]*m", "", hetcast("leaderboard", "tiny"))
    rows = [line for line in shown.splitlines() if re.match(r" *(\d+~?|drops) ", line)]
    assert {"fcfs", "rxw", "lwf", "max-weight", "spia"} < {row.split()[1] for row in rows}
    assert "fluid" not in shown and "pretrained" not in shown
    assert (len(rows), max(map(len, rows)) <= 80) == (11, True)


@pytest.mark.parametrize("seeds", [1, 2])
def test_the_caption_explains_the_ties_that_come_from_having_one_seed(hetcast, seeds):
    options = "--agent", "q-learning", "--steps", 20_000, "--seeds", seeds, "--baselines", "optimal"
    shown = hetcast("leaderboard", "tiny", *options)
    assert ("only one training seed" in shown) == (seeds == 1)


def test_the_result_comes_first_with_the_best_row_on_top(hetcast):
    lines = hetcast("leaderboard", "tiny", "--baselines", "greedy,ssa,optimal").strip().splitlines()
    assert lines[1].split() == ["rank", "policy", "told", "gap", "cost", "delay", "power", "drops"]
    assert [line.split()[:3] for line in lines[3:6]] == [
        ["1", "optimal", "arrivals"],
        ["2", "ssa", "arrivals"],
        ["3", "greedy", "costs"],
    ]
