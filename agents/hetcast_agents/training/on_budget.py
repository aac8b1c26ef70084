"""Training a built-in agent on the learning track, which scores regret within a budget of steps.

The agent trains in one go, without checkpoints, in envs that a learning `Task` provides. A task
offers a limited number of *streams*, which are parallel envs with independent arrivals.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from hetcast_agents.common.agent import Agent, configured
from hetcast_agents.common.seeding import seeded
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_agents.training.stages import staying_finite
from hetcast_gym import InputError, Policy
from hetcast_gym.internal import Network

# The learning track forbids envs with identical arrivals, and training on other networks.
_REQUIRED_SETTINGS = {"twins": 1, "networks": "own"}


def settings_on_budget(
    kind: type[Agent], network: Network, changes: Mapping[str, Any], steps: int, streams: int
) -> dict[str, Any]:
    """Return the agent's settings, limited to a budget of `steps` and to `streams` envs."""
    settings = asdict(configured(kind, network, {"steps": steps, **changes})[1])
    for name, allowed in _REQUIRED_SETTINGS.items():
        if name in changes and settings[name] != allowed:
            raise InputError(
                f"Setting {name}: must be {allowed} on the learning track, where all envs "
                "simulate the same network with independent arrivals."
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
    # Agents with a `play` setting spend their last rollouts comparing sampled with most likely
    # actions. Round the steps down to whole rollouts, so that this fits in the budget.
    if "play" in settings:
        rollout = settings["envs"] * settings["rollout_slots"]
        settings["steps"] = max(settings["steps"] // rollout, 1) * rollout
    return settings


def learn_on_budget(kind: type[Agent], changes: Mapping[str, Any], task: Any) -> Policy:
    """Train an agent in the envs of a learning task, and return its final policy."""

    def make_env(count: int, flat: bool = False, **keywords: Any) -> HetCastVecEnv:
        return HetCastVecEnv(task.make_vec(count, autoreset_mode="SameStep", **keywords), flat=flat)

    kind, settings = configured(kind, task.scenario.network, changes)
    with seeded(task.seed):
        agent = kind(task.scenario.network, make_env, settings)
        with staying_finite(agent):
            agent.learn(0, max(settings.steps // agent.stride, 1) * agent.stride, task.seed)
    return agent.policy()
