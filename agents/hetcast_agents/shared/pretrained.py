"""Shared policies that are only played: `fluid`, `pretrained`, and runs of the first design."""

import math
from collections.abc import Mapping
from importlib.resources import as_file, files
from typing import Any

from hetcast_agents.common.saving import restore_module
from hetcast_agents.common.seeding import seeded
from hetcast_agents.shared.agent import Settings
from hetcast_agents.shared.first import networks as first_networks
from hetcast_agents.shared.networks import Actor
from hetcast_agents.shared.playing import TWINS_REMARK, EstimatingPolicy
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import IGNORES_FADING, Network
from hetcast_gym.support import Array, open_archive


@IGNORES_FADING
def fluid(scenario: Scenario) -> Policy:
    """Return the policy that follows the fluid approximation, with no learned corrections.

    This is the untrained shared actor, whose corrections are all exactly 0.
    """
    policy = EstimatingPolicy(scenario.network, _untrained_actor())
    policy.knows = "costs; estimates the rates"
    return policy


@IGNORES_FADING
def pretrained(scenario: Scenario) -> Policy:
    """Return the shared policy with the trained weights that ship with HetCast.

    Run `make pretrained` to train those weights again.
    """
    actor, weights = _untrained_actor(), files("hetcast_agents.shared") / "pretrained.npz"
    with as_file(weights) as path, open_archive(path, "weights") as (_, arrays):
        restore_module("network.actor", actor, arrays)
    policy = EstimatingPolicy(scenario.network, actor)
    policy.knows += TWINS_REMARK
    policy.note = (
        "it is the rule `fluid` plus corrections that were learned on other networks, and on some "
        "it is no better than `fluid` alone"
    )
    return policy


def first_policy(
    network: Network, settings: Mapping[str, Any], weights: Mapping[str, Array]
) -> Policy:
    """Return the policy of a stored run whose actor is the one in `shared.first`."""
    with seeded(0):
        actor = first_networks.Actor(settings["hidden"])
    restore_module("network.actor", actor, weights)
    policy = EstimatingPolicy(network, actor)
    policy.knows += TWINS_REMARK * (math.gcd(settings["envs"], settings["twins"]) > 1)
    policy.note = "it is a formula of ours plus learned corrections"
    return policy


def _untrained_actor() -> Actor:
    """Build the actor alone, because creating a full policy's torch optimiser takes seconds."""
    with seeded(0):
        return Actor(Settings().hidden)
