"""The `residual-ppo` policies that need no training: `fluid`, `pretrained` and older saved runs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hetcast_agents.common.saving import restore
from hetcast_agents.common.seeding import seeded
from hetcast_agents.shared import first
from hetcast_agents.shared.agent import Settings
from hetcast_agents.shared.networks import Actor
from hetcast_agents.shared.playing import EstimatingPolicy, knowledge
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import IGNORES_FADING, Network
from hetcast_gym.support import Array, open_archive


@IGNORES_FADING
def fluid(scenario: Scenario) -> Policy:
    """Return the policy that sends what saves most in a fluid model, where arrivals are steady.

    This is the untrained `residual-ppo` actor, whose learned corrections are all exactly 0.
    """
    return EstimatingPolicy(scenario.network, _untrained(), "costs; estimates the rates")


@IGNORES_FADING
def pretrained(scenario: Scenario) -> Policy:
    """Return the `residual-ppo` policy with the trained weights that ship with HetCast.

    Run `make pretrained` to train those weights again.
    """
    actor, weights = _untrained(), Path(__file__).with_name("pretrained.npz")
    with open_archive(weights, "weights") as (_, arrays):
        restore({"network.actor": actor}, arrays)
    note = (
        "it is the rule `fluid` plus corrections that were learned on other networks, and on some "
        "it is no better than `fluid` alone"
    )
    return EstimatingPolicy(scenario.network, actor, knowledge(Settings.twins), note)


def first_policy(
    network: Network, settings: Mapping[str, Any], weights: Mapping[str, Array]
) -> Policy:
    """Rebuild the policy of a saved `residual-ppo` run that has the older architecture."""
    actor = _untrained(first.Actor, settings["hidden"])
    restore({"network.actor": actor}, weights)
    knows = knowledge(math.gcd(settings["envs"], settings["twins"]))
    note = "it is a formula of ours plus learned corrections"
    return EstimatingPolicy(network, actor, knows, note)


def _untrained(design: Any = Actor, hidden: int = Settings.hidden) -> Any:
    """Build an actor alone, because creating a full policy's torch optimiser takes seconds."""
    with seeded(0):
        return design(hidden)
