"""Checking the settings of a training run, and fitting them to a leaderboard's budget."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from hetcast_agents.common.agent import Agent, configured
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import require_support

# A budget rules out envs with identical arrivals, and training on other networks.
_REQUIRED_ON_A_BUDGET = {"twins": 1, "networks": "own"}


def full_settings(
    kind: type[Agent], scenario: Scenario, changes: Mapping[str, Any]
) -> dict[str, Any]:
    """Return every setting of the agent on `scenario`, with `changes` applied."""
    require_support(kind, scenario)
    return asdict(configured(kind, scenario.network, changes))


def settings_on_budget(
    kind: type[Agent], scenario: Scenario, changes: Mapping[str, Any], steps: int, streams: int
) -> dict[str, Any]:
    """Return the agent's settings, limited to a budget of `steps` and to `streams` envs."""
    settings = full_settings(kind, scenario, {"steps": steps, **changes})
    for name, allowed in _REQUIRED_ON_A_BUDGET.items():
        if name in changes and settings[name] != allowed:
            raise InputError(
                f"Setting {name}: must be {allowed} on a ladder or the learning track, where all "
                "envs simulate the same network with independent arrivals."
            )
        if name in settings:
            settings[name] = allowed
    if "envs" in changes and settings["envs"] > streams:
        raise InputError(
            f"Setting envs: must be at most the task's {streams} streams, not {settings['envs']}."
        )
    # Shrink the rollouts if necessary, so that at least one fits in a very small budget.
    settings["envs"] = min(settings["envs"], streams, max(settings["steps"] // 2, 1))
    if "rollout_slots" in settings:
        slots = max(settings["steps"] // settings["envs"], 2)
        settings["rollout_slots"] = min(settings["rollout_slots"], slots)
    return settings
