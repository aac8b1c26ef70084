"""The `ppo` agent, which chooses between two PPO implementations by the number of queues.

Small radio networks get the *flat* policy defined here: sb3-contrib's MaskablePPO with a multilayer
perceptron over all queues. Larger ones get the policy in `hetcast_agents.shared`. To cite a single
method, use `mlp-ppo` or `residual-ppo`.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass

from hetcast_agents.common.agent import FINITE, Agent, MakeEnv, Share, Width
from hetcast_agents.sb3.agent import ChargeAfterService, SB3Agent, Scaled, mlp_maskable_ppo
from hetcast_agents.shared.agent import SharedPPO
from hetcast_agents.shared.team import TeamPPO
from hetcast_gym import Policy
from hetcast_gym.internal import USES_EVERYTHING, Network
from hetcast_gym.support import require_choice

# With more queues than this, `ppo` uses the shared policy by default.
_MAX_FLAT_QUEUES = 12


@dataclass(frozen=True, config=FINITE)
class Settings:
    """The hyperparameters of `ppo` with one MLP over all queues. Some defaults depend on size."""

    steps: PositiveInt = 400_000
    """The total number of training steps, summed over all envs."""
    envs: Width = 50
    """The number of envs that are stepped in parallel."""
    rollout_slots: Annotated[int, Field(ge=2, le=4096)] = 40
    """The number of slots that each env plays in one rollout."""
    minibatch: Annotated[int, Field(ge=2)] = 500
    """The number of transitions in each gradient step."""
    epochs: PositiveInt = 5
    """The number of passes over each rollout."""
    learning_rate: PositiveFloat = 2e-3
    """Adam's initial learning rate, which falls linearly to 0 during training."""
    gamma: Share = 0.9
    """The discount factor."""
    gae_lambda: Share = 0.7
    """The lambda of generalised advantage estimation (GAE), which trades bias against variance."""
    clip_range: PositiveFloat = 0.2
    """PPO clips the probability ratio of the new and old policies to within this distance of 1."""
    entropy: NonNegativeFloat = 0.01
    """The weight of the entropy bonus in the loss."""
    hidden: Width = 64
    """The number of units in each hidden layer."""
    actor_layers: Annotated[int, Field(ge=0, le=8)] = 2
    """The number of hidden layers in the actor (the critic always has two)."""


@USES_EVERYTHING
class PPO(SB3Agent):
    @staticmethod
    def variant(
        network: Network, changes: Mapping[str, Any]
    ) -> tuple[type[Agent], Mapping[str, Any]]:
        """Return the agent class to train, and the settings to give it.

        The setting `policy` picks `flat` (one MLP over all queues), `shared` or `team`. Without it,
        `networks`, `twins` or `levels` selects `shared`, and `gamma` or `actor_layers` selects
        `flat`. Failing those, the number of queues decides.
        """
        if changes.keys() & {"networks", "twins", "levels"}:
            default = "shared"
        elif "gamma" in changes or "actor_layers" in changes:
            default = "flat"
        else:
            default = "flat" if network.queue_count <= _MAX_FLAT_QUEUES else "shared"
        policy = changes.get("policy", default)
        require_choice("policy", policy, ["flat", "shared", "team"])
        others = {name: value for name, value in changes.items() if name != "policy"}
        if policy == "flat":
            return PPO, others
        if policy == "team":
            return TeamPPO, others
        return SharedPPO.variant(network, others)

    @staticmethod
    def defaults(network: Network) -> Settings:
        if network.queue_count <= 4:
            return Settings(steps=200_000, gamma=0.95, gae_lambda=0.6, entropy=0.005)
        if network.queue_count <= 12:
            return Settings()
        wide = Settings(steps=1_000_000, envs=100, minibatch=1000)
        if network.queue_count <= 100:
            return replace(wide, gamma=0.95, gae_lambda=0.85, entropy=0.02, learning_rate=1.5e-3)
        # With hundreds of queues, PPO learns in minutes only with a linear actor and a low GAE
        # lambda.
        return replace(wide, steps=700_000, epochs=3, gae_lambda=0.3, entropy=0, actor_layers=0)

    def __init__(self, network: Network, make_env: MakeEnv, settings: Settings) -> None:
        self.stride = settings.envs * settings.rollout_slots
        env = Scaled(ChargeAfterService(make_env(settings.envs, flat=True)), settings.gamma)
        model = mlp_maskable_ppo(env, settings)
        super().__init__(network, model, env)
        model.lr_schedule = self.decaying(settings.learning_rate, 0, settings.steps + self.stride)

    def policy(self) -> Policy:
        note = "it uses the flat network, an MLP"
        if self._network.queue_count > _MAX_FLAT_QUEUES:
            note += (
                ", where ppo would choose the shared one: the settings policy=flat, gamma and "
                "actor_layers each select it"
            )
        policy = super().policy()
        vars(policy).update(note=note)
        return policy
