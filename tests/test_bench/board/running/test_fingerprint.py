import time
from pathlib import Path

import pytest

from hetcast_baselines import Simulation
from hetcast_bench.board.running import fingerprint
from hetcast_bench.board.running.planning import Entries, planned_rows
from hetcast_gym import load_scenario

QUICK = Simulation(runs=4, slots=200, burn_in=20)


@pytest.mark.parametrize(
    ("changed", "stale"),
    [
        ("hetcast_agents/shared/pretrained.npz", {"pretrained"}),
        ("hetcast_agents/shared/networks.py", {"pretrained"}),
        ("hetcast_baselines/policies/index.py", {"pretrained", "index"}),
        ("hetcast_gym/model/costs.py", {"pretrained", "index"}),
        ("hetcast_bench/learning/meter.py", {"pretrained", "index"}),
        ("hetcast_bench/report/page.py", set()),
    ],
)
@pytest.mark.every_baseline
def test_other_code_or_weights_give_other_keys(monkeypatch, changed, stale):
    def keys():
        entries = Entries("final", QUICK, baselines=["pretrained", "index"])
        planned = planned_rows(load_scenario("tiny"), entries)
        return {(name, planned[name][0].key) for name in ("pretrained", "index")}

    before, read = keys(), Path.read_bytes
    monkeypatch.setattr(
        Path, "read_bytes", lambda path: read(path) + b"#" * path.as_posix().endswith(changed)
    )
    assert {name for name, _ in keys() - before} == stale


def test_a_process_that_started_before_an_edit_shares_no_results(monkeypatch):
    def digest(started):
        monkeypatch.setattr(fingerprint, "IMPORTED_AT", started)
        return fingerprint.code_digest(agents=False)

    assert digest(time.time()) == digest(time.time() + 1) not in (digest(1), digest(2))
    assert digest(1) != digest(2)
