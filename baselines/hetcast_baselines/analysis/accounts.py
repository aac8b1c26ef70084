"""Explaining the difference between two policies' simulated costs, on networks of any size.

Each policy's cost is broken down three ways: by cost term, by station and by content. These
breakdowns are the policy's *accounts*.
"""

from collections.abc import Callable

import numpy as np

from hetcast_baselines.analysis.explanation import Explanation, Part, share_of
from hetcast_baselines.evaluation.records import Simulation
from hetcast_baselines.evaluation.simulation import planned, play
from hetcast_baselines.evaluation.tally import Watcher, half_width
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import Network, station_label
from hetcast_gym.support import Array

Accounts = dict[str, list[list[float]]]
"""Average costs `[run, part]` under the keys "term" (delay, power, fetches), "station", "content".

They are plain lists, so that they can be cached as JSON.
"""
_TERMS = "delay", "weighted power", "fetches"


class _Accountant(Watcher):
    def __init__(self, network: Network, runs: int) -> None:
        self._network = network
        self.costs = np.zeros((runs, len(_TERMS), network.queue_count + 1))
        """`[run, term, queue]`: total delay, power and fetch costs, by the queue they concern."""

    def before_slot(self, slot: int, schedules: Array) -> None:
        if slot < 0:
            return
        network, costs = self._network, self.costs[self._runs]
        stations, runs = network.station_of, np.arange(len(schedules))[:, np.newaxis]
        sends, swaps = np.split(schedules, [len(stations)], axis=1)
        power = network.power[stations, sends]
        if network.fading:
            power = power * network.fading.factors[stations, self._state.fading[stations].T]
        fetched = swaps[:, : swaps.shape[1] // 2]
        costs[:, 0, :-1] += self._lengths.T
        costs[runs, 1, network.queues.of_send[stations, sends]] += network.weight * power
        cells = 1 + np.arange(fetched.shape[1])
        costs[runs, 2, network.queues.of_send[cells, fetched]] += network.weights.fetch


def accounts_of(
    scenario: Scenario, policy: Policy, simulation: Simulation
) -> tuple[Accounts, str | None]:
    """Simulate a policy, and split its cost by term (delay, power, fetches), station and content.

    Also return a note if the runs did not reach steady state, and otherwise None.
    """
    network, plan = scenario.network, planned(scenario, simulation, None)
    accountant = _Accountant(network, plan.runs)
    evaluation = play(scenario, policy, plan, watchers=[accountant]).evaluation
    costs = accountant.costs[..., :-1] / plan.slots
    by_queue = costs.sum(axis=1)
    stations, contents = network.shape
    accounts = {
        "term": costs.sum(axis=2)[:, : 3 if network.weights.fetch else 2].tolist(),
        "station": [
            np.bincount(network.queues.station, run, stations).tolist() for run in by_queue
        ],
        "content": [np.bincount(network.queues.column, run, contents).tolist() for run in by_queue],
    }
    return accounts, evaluation.note if evaluation.settled is False else None


def explain_difference(ours: Accounts, theirs: Accounts, reference: str) -> Explanation:
    """Break down how much more the policy with the costs `ours` spends than a reference policy.

    `theirs` holds the reference policy's costs on the same arrivals, and `reference` is its name.
    """
    labels: dict[str, Callable[[int], str]] = {
        "term": _TERMS.__getitem__,
        "station": station_label,
        "content": lambda m: f"content {m + 1}",
    }
    reference_cost = float(np.sum(theirs["term"], axis=1).mean())
    total, parts = float(np.sum(ours["term"], axis=1).mean()) - reference_cost, list[Part]()
    for kind, label in labels.items():
        differences = np.subtract(ours[kind], theirs[kind]).T
        own = (
            Part(
                kind,
                label(k),
                float(runs.mean()),
                share_of(float(runs.mean()), total),
                half_width(runs),
            )
            for k, runs in enumerate(differences)
        )
        parts += sorted(own, key=lambda part: -part.cost)
    return Explanation(reference, reference_cost, total, False, parts)
