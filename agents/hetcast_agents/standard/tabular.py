"""The base of the tabular agents: a table of action values, learned with ε-greedy exploration."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat
from pydantic.dataclasses import dataclass

from hetcast_agents.common.agent import Agent
from hetcast_agents.common.saving import Parts
from hetcast_agents.common.settings import AgentSettings, Probability
from hetcast_baselines.internal import ActingPolicy, state_numbers
from hetcast_gym import HetCastVectorEnv, InputError
from hetcast_gym.internal import MODEL_FREE, Network, actions_of, fits_a_table
from hetcast_gym.support import Array, limits


@dataclass(frozen=True)
class TabularSettings(AgentSettings):
    """The hyperparameters of `differential-q`, which `q-learning` also has."""

    exploration: Probability = 0.05
    """The initial ε, the probability of a random action among those that the mask allows."""
    last_exploration: Probability = 0.01
    """The final ε, which is reached linearly at the end of training."""
    step_size: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The step size of the first update of each table entry."""
    step_decay: Probability = 0.4
    """The exponent by which step sizes decay: an entry's n-th update has the step size
    `step_size / n ** step_decay`."""
    average_step_size: PositiveFloat = 0.003
    """The fraction η of each change to the table that is added to the estimate of the average
    reward."""


@MODEL_FREE
class TabularAgent(Agent):
    """The base class of tabular Q-learning agents. A subclass defines its rule in `td_errors`."""

    action_mode = "joint"
    default_settings = TabularSettings()

    @classmethod
    def defaults(cls, network: Network) -> TabularSettings:
        if not fits_a_table(network):
            raise InputError(
                "A tabular learner needs an entry for each state and joint action, and this "
                f"network has more than the limit of {limits.MAX_TABLE_ENTRIES:,}. Use mlp-ppo or "
                "set-ppo."
            )
        return cls.default_settings

    def __init__(self, network: Network, env: HetCastVectorEnv, settings: TabularSettings) -> None:
        super().__init__(network, env, settings)
        self.values = np.zeros((network.state_count, network.action_count))
        """The table of action values Q, `[state, joint action]`."""
        self.updates = np.zeros(self.values.shape, dtype=np.int64)
        # Starting this above every reward makes untried actions look best, so that they get tried.
        self.average_reward = np.zeros(())

    def td_errors(self, rewards: Array, values: Array, next_values: Array) -> Array:
        """Return each env's TD error, given its reward, Q(s, a) and the next state's largest Q."""
        raise NotImplementedError

    def learn(self, done: int, steps: int, seed: int) -> None:
        rng, settings = np.random.default_rng(seed), self.settings
        observations, info = self.env.reset(seed=seed)
        states, masks = state_numbers(self.network, observations), info["action_mask"] > 0
        for step in range(done, done + steps, settings.envs):
            progress = min(step / settings.steps, 1)
            epsilon = (1 - progress) * settings.exploration + progress * settings.last_exploration
            actions = self._explore(states, masks, epsilon, rng)
            observations, rewards, _, _, info = self.env.step(actions)
            following, masks = state_numbers(self.network, observations), info["action_mask"] > 0
            next_values = np.where(masks, self.values[following], -np.inf).max(axis=1)
            errors = self.td_errors(rewards, self.values[states, actions], next_values)
            changes = self._update(states, actions, errors)
            self.average_reward += settings.average_step_size * changes.sum()
            states = following

    def _explore(
        self, states: Array, masks: Array, probability: float, rng: np.random.Generator
    ) -> Array:
        """Choose ε-greedy actions among those that the masks allow, breaking ties at random."""
        values = np.where(masks, self.values[states], -np.inf)
        is_best = values == values.max(axis=1, keepdims=True)
        candidates = np.where(rng.random((len(states), 1)) < probability, masks, is_best)
        return (candidates * (1 + rng.random(masks.shape))).argmax(axis=1)

    def _update(self, states: Array, actions: Array, errors: Array) -> Array:
        """Apply the TD errors to the table, and return the change in each updated entry.

        Envs that visited the same state and action in this slot share one update, towards the mean
        of their targets.
        """
        entries, of_env, counts = np.unique(
            states * self.values.shape[1] + actions, return_inverse=True, return_counts=True
        )
        updates, settings = self.updates.reshape(-1), self.settings
        updates[entries] += counts
        step_sizes = settings.step_size / updates[entries] ** settings.step_decay
        changes = (1 - (1 - step_sizes) ** counts) * np.bincount(of_env, errors) / counts
        self.values.reshape(-1)[entries] += changes
        return changes

    def policy(self) -> "GreedyPolicy":
        return GreedyPolicy(self.network, np.where(self.updates > 0, self.values, -np.inf))

    def weights(self) -> Parts:
        return {"values": self.values, "updates": self.updates, "average": self.average_reward}


class GreedyPolicy(ActingPolicy):
    """Takes the highest-valued action among those that were tried in the state during training.

    Ties are broken by a fixed random order. Always taking the first action would idle in every
    unvisited state, so queues that became full would stay full for ever.
    """

    stationary = True

    def __init__(self, network: Network, values: Array) -> None:
        super().__init__(network, actions_of(network, "joint"))
        self._values = values
        self._order = 1 + np.random.default_rng(0).random(values.shape)

    def act(self, observations: Any, masks: Array) -> Array:
        states = state_numbers(self.network, observations)
        values = np.where(masks, self._values[states], -np.inf)
        is_best = (values == values.max(axis=1, keepdims=True)) & (masks > 0)
        return (is_best * self._order[states]).argmax(axis=1)
