"""Two baselines made from the shared policy: `fluid` is untrained, and `pretrained` is trained."""

from importlib.resources import as_file, files

from hetcast_agents.common.saving import restore_module
from hetcast_agents.common.seeding import seeded
from hetcast_agents.shared.agent import Settings
from hetcast_agents.shared.networks import Actor
from hetcast_agents.shared.playing import TWINS_REMARK, EstimatingPolicy
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import IGNORES_FADING
from hetcast_gym.support import open_archive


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


def _untrained_actor() -> Actor:
    """Build the actor alone, because creating a full policy's torch optimiser takes seconds."""
    with seeded(0):
        return Actor(Settings().hidden)
