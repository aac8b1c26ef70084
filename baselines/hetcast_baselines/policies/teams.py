"""Teams, in which each station decides alone, and two rules that see only a station's own queues.

    naive   a station sends its longest queue, once the length passes a threshold
    local   a station sends the queue with the greatest W (W + 1) / 2r, once that passes a threshold

W is the number of waiting requests, and r is their arrival rate per slot. Under `local`, the macro
station adds an estimate of each cell's queue, which it cannot see. The estimate is the queue's rate
times the slots since the macro station last sent that content, limited to a *cap* times the square
root of the rate. As the estimate nears the limit, that queue's contribution to r decays to a
*floor*. A cell adds its mean rate to each r, so that one rare request does not outrank several
common ones. The two thresholds (macro and cell), the cap and the floor are tuned by simulating the
model.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hetcast_baselines.policies.acting import ActingPolicy
from hetcast_baselines.policies.tuning import Round, tuned, tuning_model, unless_beaten
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import IGNORES_FADING, Network, Team, declare_like, queues_in
from hetcast_gym.support import Array

Station = Callable[[str, Any, Array], Any]
"""A function from a station's name, a batch of its observations and its masks to its actions."""
# Each tuning round tries a grid over the macro and cell thresholds for a send, and the cap and
# floor in the macro station's estimate of the cells' queues.
_ROUNDS = {
    "naive": (Round((3, 3, 0, 0), 2.0), Round((2, 2, 0, 0), 2**0.5), Round((1, 1, 0, 0), 2**0.25)),
    "local": (
        Round((3, 2, 0, 0), 2.5),
        Round((1, 0, 1, 1), 6.0),
        Round((1, 1, 1, 0), 1.6),
        Round((2, 1, 1, 0), 1.25),
        Round((1, 1, 1, 0), 1.1),
    ),
}
_FIRST_CAP, _FIRST_FLOOR = 2.0, 0.02


class TeamPolicy(ActingPolicy):
    """A policy that asks `function` for each station's action, and copies its `reset` and flags."""

    def __init__(self, network: Network, function: Station, observe: str = "local") -> None:
        self.function, self.team = function, Team(network, observe)
        super().__init__(network, self.team)
        declare_like(self, function)

    def act(self, observations: Any, masks: dict[str, Array]) -> dict[str, Any]:
        return {
            name: self.function(name, seen, masks[name].astype(bool))
            for name, seen in self.team.observations(observations).items()
        }


def best_sends(network: Network, station: int, margins: Array) -> Array:
    """Return a station's action: it sends the contents with the largest positive `margins[run, M]`.

    The action makes no swap.
    """
    channels = network.channels[station]
    best = np.argsort(-margins, axis=1, kind="stable")[:, :channels]
    actions = np.zeros((len(margins), channels + 2 * (network.caches_change and station > 0)), int)
    actions[:, : best.shape[1]] = (best + 1) * (np.take_along_axis(margins, best, axis=1) > 0)
    return actions


class Ages:
    """A counter of the slots since the macro station last sent each content.

    In a team the macro station has priority, so every send that it asks for is carried out.
    """

    def __init__(self, runs: int, contents: int) -> None:
        self._with_idle = np.zeros((runs, 1 + contents), np.float32)
        self.slots = self._with_idle[:, 1:]

    def follow(self, sends: Array) -> None:
        np.put_along_axis(self._with_idle, sends, 0, axis=1)
        self.slots += 1


@IGNORES_FADING
class _Rule:
    """The `naive` or `local` rule. `numbers` is (macro threshold, cell threshold, cap, floor)."""

    deterministic = True

    def __init__(self, model: Scenario, kind: str, numbers: Any) -> None:
        self._network = network = model.network
        self._rates, self._guesses = network.by_queue(model.rates) + 1e-9, kind == "local"
        # Leave a queue's estimate uncapped if its cell lacks the content, and so cannot clear it.
        self._cap_of = np.where(network.cached, np.sqrt(self._rates), np.inf)[1:]
        self._macro, self._cells, self._cap, self._floor = np.reshape(numbers, (4, -1, 1))
        self._numbers = {name: n for n, name in enumerate(Team(network, "local").names)}
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._ages = Ages(0, 0)

    def __call__(self, name: str, seen: Any, masks: Array) -> Array:
        network, n, waiting = self._network, self._numbers[name], queues_in(seen)
        rates = self._rates[n]
        if n == 0 and len(self._ages.slots) != len(waiting):
            self._ages = Ages(*waiting.shape)
        if n == 0 and self._guesses:
            grown = self._rates[1:] * self._ages.slots[:, np.newaxis]
            caps = self._cap[..., np.newaxis] * self._cap_of
            guessed = np.minimum(grown, caps.clip(max=network.queue_limits[1:]))
            waiting = waiting + guessed.sum(axis=1)
            # The score divides by the rate, so the cells' part of it must not decay to 0. A content
            # requested only in cells would otherwise pass any threshold of the macro station.
            faded = np.maximum(np.exp(-grown / caps), self._floor[..., np.newaxis])
            rates = rates + (self._rates[1:] * faded).sum(axis=1)
        elif self._guesses:
            rates = rates + self._rates[n] @ network.cached[n] / max(network.cache_sizes[n], 1)
        scores = waiting
        if self._guesses:  # An estimated queue far below one request should not trigger a send.
            scores = waiting * (waiting + np.minimum(waiting, 1)) / (2 * rates)
        # A transmitting cell silences its higher-numbered neighbours, so its threshold rises with
        # their number.
        silenced = sum(other > n for other in network.conflicts[n])
        threshold = self._cells * (1 + network.send_costs[n]) * (1 + silenced) if n else self._macro
        actions = best_sends(network, n, (scores - threshold) * masks[:, 1 : 1 + network.shape[1]])
        if n == 0:
            self._ages.follow(actions)
        return actions


@lru_cache(maxsize=16)
def _tuned(model: Scenario, kind: str) -> tuple[float, ...]:
    network, roots = model.network, np.sqrt(model.rates.sum(axis=0) / 2)
    # Tuning starts from the price at which the macro station alone would use every slot.
    price = (roots.sum() / network.channels[0]) ** 2 / 2 + network.send_costs[0].max() + 1
    thresholds = (price, 1.0) if kind == "local" else (np.sqrt(price) * roots.mean(), 0.5)
    start = *thresholds, _FIRST_CAP, _FIRST_FLOOR
    return tuned(model, partial(_team, model, kind), start, _ROUNDS[kind])[0]


def _team(model: Scenario, kind: str, *numbers: Array | float) -> Policy:
    return TeamPolicy(model.network, _Rule(model, kind, numbers))


@IGNORES_FADING
def naive(scenario: Scenario) -> Policy:
    model = tuning_model(scenario)
    return _team(model, "naive", *_tuned(model, "naive"))


@IGNORES_FADING
def local(scenario: Scenario) -> Policy:
    """Return the `local` team, or the `naive` team if that does clearly better in a simulation.

    `local` ranks sends as if queues never fill, so it can lose under tight queue limits.
    """
    model = tuning_model(scenario)
    by_rates = _team(model, "local", *_tuned(model, "local"))
    return unless_beaten(model, by_rates, naive(scenario))
