import csv

import numpy as np
import pytest
from matplotlib.text import Text

from hetcast_baselines import Simulation, analyse, ssa_table
from hetcast_bench.experiments import files
from hetcast_bench.paper import experiments, theory
from hetcast_bench.paper.claims import moves
from hetcast_gym import load_scenario
from obvious import REFERENCE


@pytest.mark.usefixtures("rough_baselines")
def test_paper(hetcast, tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "Simulation", lambda: Simulation(4, 800, 200))
    monkeypatch.setattr(experiments, "_TIMING_REPEATS", 1)
    monkeypatch.setattr(experiments, "_LARGE_TIMING_LIMITS", (2, 3))
    figures = set()  # Other tests turn figures into files, which is slow.
    monkeypatch.setattr(files, "figure_bytes", lambda figure, _: figures.add(figure) or b"")
    thinned = {"weight": [0, 3], "zipf": [0, 1.25], "cache_size": [2, 10], "users": [30, 50]}
    monkeypatch.setattr(experiments, "SWEEPS", thinned)

    found = hetcast("paper", "--out", ".", "--json")["claims"]
    claims = {(each["source"], each["claim"]): each for each in found}
    assert all(each["holds"] for each in found if each["source"].startswith(("Lemma", "Theorem")))
    misprints = [each["source"] for each in found if each["depends_on"] == "a likely misprint"]
    assert misprints == ["Algorithm 1", "Proposition 1"]
    against_greedy = claims["weight", "ssa costs less than greedy and randomized"]
    assert (against_greedy["holds"], against_greedy["depends_on"]) == (True, "the queue limit")
    favourable, other = against_greedy["evidence"].split(". No, at a queue limit of 1,000: ")
    assert favourable.startswith("Yes, at a queue limit of 10") and other.endswith("too high at 0")
    assert "ssa drops" in claims["zipf", "ssa: average cost falls with zipf"]["evidence"]
    per_user = claims["users", "greedy: cost per user falls with users"]
    assert per_user["holds"] and not per_user["depends_on"]

    assert len(list(tmp_path.glob("structure*"))) == 1 + 4 * 2
    assert {figure.get_figwidth() for figure in figures} == {3.5}
    texts = [text for figure in figures for text in figure.findobj(Text) if text.get_text()]
    assert min(text.get_fontsize() for text in texts) >= 8
    for name in experiments.SWEEPS:
        with (tmp_path / f"{name}.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert max(float(row["drop_rate"]) for row in rows) < 0.001
    with (tmp_path / "weight_limit_10.csv").open() as file:
        costs = {row["policy"]: float(row["average_cost"]) for row in csv.DictReader(file)}
    assert costs == pytest.approx({policy: REFERENCE["small"][policy] for policy in costs})


def test_the_checks_of_lemmas_3_and_4_find_planted_faults():
    tiny = load_scenario("tiny")
    costs = analyse(tiny).action_values(theory.every_state(tiny))
    sums = ssa_table(tiny).policy.values.copy()
    assert theory.lost_advantages(tiny, costs) == theory.wrong_base_values(tiny, sums) == 0
    # With every queue full, the cell's send now loses to each of the other three actions.
    costs[-1, 3] += 100
    sums[3, 4, 5] += 0.01
    assert (theory.lost_advantages(tiny, costs), theory.wrong_base_values(tiny, sums)) == (3, 1)


@pytest.mark.parametrize(
    ("values", "rises"),
    [([1, 2, 3], True), ([1, 3, 2], False), ([1, 3, 2.9], True), ([1, 1, 1.1], False)],
)
def test_a_trend_must_beat_its_noise(values, rises):
    assert moves("rises", np.array(values), np.full(3, 0.1)) == rises
