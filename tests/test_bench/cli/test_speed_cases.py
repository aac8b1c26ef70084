"""`bench/speed/wide.py` leaves out no command and no public name."""

import importlib
from pathlib import Path

from typer.main import get_command

from hetcast_bench.cli import app

PACKAGES = "hetcast_gym", "hetcast_baselines", "hetcast_agents", "hetcast_bench"


def test_every_command_and_public_name_has_a_case_or_a_reason(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "bench/speed")
    cases = importlib.import_module("wide_cases")
    public = {name for package in PACKAGES for name in importlib.import_module(package).__all__}
    public |= {f"hetcast-{name}" for name in get_command(app).commands}
    timed = {case.name.partition("/")[0] for case in cases.CASES}
    assert timed == public - cases.UNTIMED.keys()
    assert cases.UNTIMED.keys() <= public
    assert len({case.name for case in cases.CASES}) == len(cases.CASES)
