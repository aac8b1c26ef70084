import json

import pytest

from hetcast_agents.ppo import PPO
from hetcast_agents.training import stages as training
from hetcast_gym import (
    InputError,
    load_scenario,
)


@pytest.mark.parametrize(
    ("name", "changes", "shared"),
    [
        ("small", {}, False),
        ("large", {}, True),
        ("large", {"policy": "flat"}, False),
        ("large", {"gamma": 0.9}, False),
        ("small", {"policy": "shared"}, True),
    ],
)
def test_which_policy_ppo_takes(name, changes, shared):
    record = training.plan_run("ppo", PPO, load_scenario(name), 0, changes)
    assert (record.settings.get("policy") == "shared") == shared == ("gamma" not in record.settings)


def test_joint_actions_choose_the_flat_policy(hetcast, monkeypatch):
    def tell_the_record(kind, scenario, record, folder):
        raise InputError(f"{record.action_mode}, {record.settings.get('policy', 'flat')}")

    monkeypatch.setattr("hetcast_agents.internal.run_training", tell_the_record)
    command = "train", "large", "--out", "run"
    assert "joint, flat" in hetcast(*command, "--action-mode", "joint", code=2)
    assert "factored, shared" in hetcast(*command, code=2)


def test_a_flat_run_stays_flat(tmp_path):
    record = {"agent": "ppo", "seed": 0, "action_mode": "joint", "settings": {"gamma": 0.95}}
    (tmp_path / "run.json").write_text(json.dumps(record | {"format_version": 1}))
    assert training.as_begun(tmp_path, "ppo", {"steps": 5}) == {"policy": "flat", "steps": 5}
    assert training.as_begun(tmp_path / "new", "ppo", {}) == {}
