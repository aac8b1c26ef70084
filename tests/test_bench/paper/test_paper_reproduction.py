import csv

import numpy as np
import pytest
from PIL import Image

from hetcast_baselines import Simulation
from hetcast_bench.experiments import files
from hetcast_bench.paper import experiments
from hetcast_bench.paper.claims import _drops, moves
from obvious import REFERENCE


@pytest.mark.usefixtures("rough_baselines")
def test_paper(hetcast, tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "Simulation", lambda: Simulation(8, 800, 200))
    monkeypatch.setattr(experiments, "_TIMING_REPEATS", 1)
    draw = files.figure_bytes  # The tests of `compare` draw its PDF.
    monkeypatch.setattr(files, "figure_bytes", lambda f, k: draw(f, k) if k == "png" else b"")
    for name, values in [
        ("weight", [1, 3]),
        ("zipf", [0, 1.25]),
        ("cache_size", [2, 10]),
        ("users", [30, 50]),
    ]:
        thinned = experiments.Sweep(experiments.SWEEPS[name].label, values)
        monkeypatch.setitem(experiments.SWEEPS, name, thinned)
    claims = {c["claim"]: c["holds"] for c in hetcast("paper", "--out", ".", "--json")["claims"]}
    assert claims["As worded, SSA improves on its base policy"]
    assert claims["Part 2: the optimum is of threshold type"]
    assert not claims["SPIA as printed reaches the optimum"]
    assert not claims["ssa: average cost falls with Zipf parameter"]
    assert claims["greedy: cost per user falls with number of users"]
    for name in ("structure", "weight", "zipf", "cache_size", "users"):
        with Image.open(tmp_path / f"{name}.png") as image:
            assert image.width > 1000
    for name in experiments.SWEEPS:
        with (tmp_path / f"{name}.csv").open() as file:
            rows = list(csv.DictReader(file))
        assert max(float(row["drop_rate"]) for row in rows) < 0.001
    with (tmp_path / "weight.csv").open() as file:
        optimal = [row for row in csv.DictReader(file) if row["policy"] == "optimal"][-1]
    assert float(optimal["average_cost"]) == pytest.approx(REFERENCE["small"]["optimal"], rel=1e-3)


@pytest.mark.usefixtures("rough_baselines")
def test_a_claim_names_the_points_that_drop_requests(monkeypatch, tmp_path):
    monkeypatch.setattr(experiments, "Simulation", lambda: Simulation(2, 200, 100))
    monkeypatch.setattr(experiments, "_QUEUE_LIMIT", 100)
    monkeypatch.setitem(experiments.SWEEPS, "users", experiments.Sweep("users", [10, 50]))
    sweeps = {"users": experiments.sweep("users", tmp_path)}
    assert _drops(sweeps, ["users"], "greedy").endswith("dropped by greedy at users 50")


@pytest.mark.parametrize(
    ("values", "rises"),
    [([1, 2, 3], True), ([1, 3, 2], False), ([1, 3, 2.9], True), ([1, 1, 1.1], False)],
)
def test_a_trend_must_beat_its_noise(values, rises):
    assert moves("rises", np.array(values), np.full(3, 0.1)) == rises
