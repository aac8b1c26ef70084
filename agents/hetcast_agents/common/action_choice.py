"""Choosing whether a trained stochastic policy samples its actions or takes the most likely one.

A factored action is a vector of *entries*, and each entry picks one of several *options*. Taking
the most likely option of every entry can give a poor policy: a content that is never the most
likely option is never sent. An agent therefore ends its training with a *trial*, which plays both
ways in the training envs and counts against the training budget.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hetcast_agents.common.agent import LONGEST_RUN
from hetcast_agents.common.seeding import one_thread
from hetcast_baselines import Evaluation, Simulation
from hetcast_baselines.internal import (
    SamplingPolicy,
    drops_too_many,
    quick_evaluation,
    sample_options,
)
from hetcast_gym import HetCastVectorEnv, Policy, Scenario
from hetcast_gym.internal import Network, queues_in, time_scale
from hetcast_gym.support import Array

Play = Literal["trial", "sampled", "most-likely"]
Logits = Callable[[Any, Array], Array]
"""A function from a batch of observations and masks to logits of shape `[batch, mask size]`.
Options that the mask forbids get the logit `MASKED`."""

MASKED = -1e9
# The fraction of training steps spent on comparing sampled actions with most likely ones.
_TRIAL_SHARE = 0.06
# Sampled and most likely actions are played in turn, to compare their costs. This first fraction of
# each turn is not scored, because its queues still reflect the earlier actions.
_UNSCORED_SHARE = 0.25
# The final policy samples if a test of its most likely actions grew the queues by more than this
# factor. With rare requests, never sending looks cheap in a short test, and only growth shows it.
_MAX_GROWTH = 1.5
# The trial of a model that was trained elsewhere lasts this many of the network's time scales.
_TRIAL_TIME_SCALES, _SHORTEST_TRIAL = 30, 600
_TRIAL_RUNS, _TRIAL_SEED = 16, 2**40 + 1
_WAYS = {True: "it samples its actions", False: "it takes its most likely action"}


def _weights(logits: Array, sizes: Array) -> Array:
    """Return the softmax of each action entry's logits, rescaled so that its largest is 1."""
    largest = np.maximum.reduceat(logits, sizes.cumsum() - sizes, axis=1)
    return np.exp(logits - largest.repeat(sizes, axis=1))


def choose(logits: Array, sizes: Array, rng: np.random.Generator | None) -> Array:
    """Choose one option for each entry of a factored action, and return `[batch, entry]`.

    `logits` concatenates the logits of all entries, and `sizes` gives each entry's number of
    options. Options are sampled with `rng`. If `rng` is None, the most likely options are taken.

    >>> choose(np.array([[0.0, 1.0, 5.0, 2.0, MASKED]]), np.array([2, 3]), None).tolist()
    [[1, 0]]
    """
    if rng is None:
        return np.column_stack(
            [part.argmax(1) for part in np.split(logits, sizes.cumsum()[:-1], 1)]
        )
    return sample_options(_weights(logits, sizes), sizes, rng)


class NetworkPolicy(SamplingPolicy):
    """A policy that samples from a neural network's logits, or takes the most likely action."""

    longest_run = LONGEST_RUN

    def __init__(
        self, network: Network, mode: str, logits: Logits, sampled: bool, note: str | None = None
    ) -> None:
        super().__init__(network, mode)
        self._logits, self.stationary, self.note = logits, not sampled, note
        if not sampled:
            vars(self).pop("probabilities", None)

    def option_probabilities(self, observations: Any, masks: Array) -> Array:
        with one_thread():
            weights = _weights(self._logits(observations, masks), self.sizes).astype(float)
        totals = np.add.reduceat(weights, self.sizes.cumsum() - self.sizes, axis=1)
        return weights / totals.repeat(self.sizes, axis=1)

    def act(self, observations: Any, masks: Array) -> Array:
        with one_thread():
            logits = self._logits(observations, masks)
        actions = choose(logits, self.sizes, None if self.stationary else self._rng)
        return actions[:, 0] if self.is_joint else actions


@dataclass
class ActionChoice:
    """Decides whether an agent's final policy samples or takes its most likely action.

    It reserves the last training steps for a *trial*, which plays both ways and compares the costs.
    """

    play: Play
    steps: int
    stride: int

    def __post_init__(self) -> None:
        strides = max(self.steps // self.stride, 1)
        self.trial_steps = int(_TRIAL_SHARE * strides) * self.stride * (self.play == "trial")
        self.training_steps = strides * self.stride - self.trial_steps
        self.results = np.zeros(3)
        """The cost per slot with sampled actions, the cost with most likely actions, and the factor
        by which the queues grew under the latter. All are 0 until `run_trial` measures them."""

    def training_part(self, done: int, steps: int) -> int:
        """Return how many of the next `steps` are for learning, and not for `run_trial`."""
        return max(min(steps, self.training_steps - done), 0)

    def is_due(self, done: int) -> bool:
        """Return whether it is time to compare sampled actions with the most likely ones."""
        ended = done >= self.training_steps + self.trial_steps
        return ended and self.trial_steps > 0 and not self.results.any()

    def run_trial(self, env: HetCastVectorEnv, seen: Any, logits: Logits, seed: int) -> None:
        """Play `env` by sampling and then by the most likely action, and record both costs.

        `seen` must be the env's latest observations, since the env is not reset.
        """
        slots = self.trial_steps // env.num_envs // 2
        for half, sampled in enumerate([True, False]):
            policy = NetworkPolicy(env.scenario.network, env.action_mode, logits, sampled)
            policy.reset(seed)
            costs, waiting = [], queues_in(seen).sum()
            for _ in range(slots):
                seen, rewards, *_ = env.step(policy.act(seen, env.action_masks()))
                costs.append(-rewards.mean())
            self.results[half] = np.mean(costs[int(_UNSCORED_SHARE * slots) :])
        self.results[2] = (queues_in(seen).sum() + 1) / (waiting + 1)

    def policy(self, network: Network, mode: str, logits: Logits) -> NetworkPolicy:
        """Return the final policy, which samples or takes its most likely action as `play` says.

        With `play=trial`, the results of `run_trial` decide. Until then, the policy samples.
        """
        when_sampling, when_most_likely, growth = self.results
        sampling_won = bool(when_sampling <= when_most_likely or growth > _MAX_GROWTH)
        sampled = sampling_won if self.play == "trial" else self.play == "sampled"
        note = _WAYS[sampled]
        if growth > _MAX_GROWTH:
            note += ", since its most likely action let the queues grow in a trial during training"
        elif self.results.any():
            chosen, other = sorted([when_sampling, when_most_likely])
            note += f", which cost {chosen:.4g} against {other:.4g} in a trial during training"
        return NetworkPolicy(network, mode, logits, sampled, note)


def sampled_or_most_likely(scenario: Scenario, make: Callable[[bool], Any]) -> Policy:
    """Return the better of the policies `make(True)`, which samples, and `make(False)`.

    This is the trial for a model that was trained elsewhere. It never plays the arrivals on which
    the policy will be scored.
    """
    played = scenario if scenario.replay is None else scenario.fitted()
    slots = int(np.clip(_TRIAL_TIME_SCALES * time_scale(played), _SHORTEST_TRIAL, LONGEST_RUN))
    unscored = int(_UNSCORED_SHARE * slots)
    runs = Simulation(_TRIAL_RUNS, slots - unscored, unscored, _TRIAL_SEED)
    sampling, most_likely = (quick_evaluation(played, make(each), runs) for each in (True, False))

    def neglects(found: Evaluation) -> bool:
        return found.settled is False or drops_too_many(found)

    is_cheaper = sampling.average_cost < most_likely.average_cost
    sampled = neglects(most_likely) or (is_cheaper and not neglects(sampling))
    policy = make(sampled)
    chosen, other = (sampling, most_likely) if sampled else (most_likely, sampling)
    if neglects(other):
        why = "since the other way let queues grow or overflow in a trial"
    else:
        why = f"which cost {chosen.average_cost:.4g} against {other.average_cost:.4g} in a trial"
    policy.note = f"{_WAYS[sampled]}, {why}"
    return policy
