"""The classical rules of on-demand broadcast. Each scores a send by the requests that it serves.

    fcfs        the age of the oldest request
    rxw         the number of requests times that age
    lwf         the requests' total waiting time
    max-weight  the sum of their queues' squared lengths, which is the Lyapunov drift removed

`rxw` is from Aksoy and Franklin, "RxW: a scheduling approach for large-scale on-demand data
broadcast", IEEE/ACM Transactions on Networking 7(6), 1999. `max-weight` with a charge for power is
drift-plus-penalty: Neely, "Stochastic Network Optimization with Application to Communication and
Queueing Systems", 2010.

The original rules assume one server and free power. To let them compete fairly here, a send's gain
is its score minus a threshold times its weighted power. The tier with the greater gain transmits,
after the cells' gain has been multiplied by `cell_weight`. That and the threshold are tuned by
simulating the model. Under fading, the power is that of the current slot.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from hetcast_baselines.policies._rule_kernels import FCFS, LWF, MAX_WEIGHT, RXW, Ages, Rule, decide
from hetcast_baselines.policies.sends import blank_choice, read, stations_of
from hetcast_baselines.policies.tuning import Round, tuned, tuning_model
from hetcast_gym import Policy, Scenario
from hetcast_gym.internal import USES_EVERYTHING, Network
from hetcast_gym.support import Array

# Each round of tuning tries a grid over a rule's `threshold` and `cell_weight`.
_ROUNDS = Round((5, 1), 4.0), Round((2, 2), 2.0), Round((2, 2), 2**0.5)


class BroadcastRule:
    """A classical broadcast rule, such as FCFS, which infers requests' ages from the queues.

    It also uses its own past sends. A send's score must exceed `threshold` times its weighted
    power, and `cell_weight` scales the cells' gain against the macro station's. Both may have an
    entry for each run, so that tuning can try many values in one batch.
    """

    deterministic = True

    def __init__(
        self, network: Network, kind: int, threshold: Array | float, cell_weight: Array | float
    ) -> None:
        self._network, self.kind = network, kind
        self.threshold, self.cell_weight = threshold, cell_weight
        self._stations = stations_of(network)
        self._choice = blank_choice(self._stations)
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._runs = -1

    def __call__(self, queues: Array) -> Array:
        seen = read(self._network, queues)
        runs, shape = len(seen.lengths), seen.lengths.shape
        if runs != self._runs:
            self._runs, self._ages = runs, Ages(np.zeros(shape, np.int32), *np.zeros((2, *shape)))
            by_run = (np.full(runs, each, float) for each in (self.threshold, self.cell_weight))
            self._rule = Rule(self.kind, *by_run)
        schedules = np.zeros((runs, len(self._network.station_of)), dtype=np.int64)
        decide(seen, self._ages, self._rule, self._stations, self._choice, schedules)
        return schedules


@lru_cache(maxsize=64)
def _tuned(model: Scenario, kind: int) -> tuple[float, ...]:
    return tuned(model, partial(BroadcastRule, model.network, kind), (1, 1), _ROUNDS)[0]


def _rule(kind: int, scenario: Scenario) -> Policy:
    return BroadcastRule(scenario.network, kind, *_tuned(tuning_model(scenario), kind))


FromScenario = Callable[[Scenario], Policy]
fcfs: FromScenario = USES_EVERYTHING(partial(_rule, FCFS))
rxw: FromScenario = USES_EVERYTHING(partial(_rule, RXW))
lwf: FromScenario = USES_EVERYTHING(partial(_rule, LWF))
max_weight: FromScenario = USES_EVERYTHING(partial(_rule, MAX_WEIGHT))
