"""Compiled loops over a table of actions: finding afterstates, and improving the policy."""

from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact.layout import next_state
from hetcast_gym.support import Array, kernel

_AVERAGE_TIE = 1e-6  # Long-run average costs that differ by less than this count as equal.


class Choices(NamedTuple):
    """The actions to choose among in policy improvement, which are the same in every state."""

    sides: Array
    """`[axis]`: the number of possible lengths of each queue."""
    cleared: Array
    """`[action, axis]`: true where the action empties the queue."""
    sent: Array
    """`[action, axis]`: true where the queue's own station sends the queue's content."""
    costs: Array
    """`[action]`: the weighted power of each action."""


class AfterstateValues(NamedTuple):
    """The values of afterstates, by which policy improvement compares the actions."""

    expected: Array
    """`[state]`: the expected relative value of each afterstate, after one slot's arrivals."""
    expected_average: Array
    """`[state]`: each afterstate's long-run average cost, or an empty array if all are equal."""
    tie: float
    """An action replaces the current action only if it costs less by more than this amount."""


@kernel()
def afterstates(policy: Array, cleared: Array, sides: Array, after: Array) -> None:
    """Write into `after` the index of the state that is left by each state's action in `policy`."""
    lengths = np.zeros(cleared.shape[1], dtype=np.int64)
    for state in range(len(policy)):
        after[state] = _afterstate(lengths, cleared, policy[state], sides)
        next_state(lengths, sides, 1)


@kernel(inline="always")
def _afterstate(lengths: Array, cleared: Array, action: int, sides: Array) -> int:
    state = 0
    for axis in range(len(lengths)):
        state = state * sides[axis] + (0 if cleared[action, axis] else lengths[axis])
    return state


@kernel()
def improve(
    policy: Array, copy_from: Array, choices: Choices, afterstate_values: AfterstateValues
) -> int:
    """Improve `policy` in place, and return how many states skipped the search over actions.

    A state keeps its action unless another action has a lower long-run average cost, or the same
    average and a lower value.

    The paper's structured policy iteration skips that search. If the table `copy_from` sends a
    queue's content in the state where that queue is one request shorter, then the same action is
    taken here. With an empty `copy_from`, no state is skipped.
    """
    sides, cleared, sent, costs = choices
    expected, expected_average, tie = afterstate_values
    axes, multichain = cleared.shape[1], len(expected_average) > 0
    lengths = np.zeros(axes, dtype=np.int64)
    skipped = 0
    for state in range(len(policy)):
        chosen, stride = -1, 1
        if len(copy_from):
            for axis in range(axes - 1, -1, -1):
                if lengths[axis] and sent[copy_from[state - stride], axis]:
                    chosen = copy_from[state - stride]
                    skipped += 1
                    break
                stride *= sides[axis]
        if chosen < 0:
            chosen = policy[state]
            after = _afterstate(lengths, cleared, chosen, sides)
            best = costs[chosen] + expected[after]
            best_average = expected_average[after] if multichain else 0.0
            for action in range(len(costs)):
                after = _afterstate(lengths, cleared, action, sides)
                cost = costs[action] + expected[after]
                average_cost = expected_average[after] if multichain else 0.0
                same_average = average_cost <= best_average + _AVERAGE_TIE
                if average_cost < best_average - _AVERAGE_TIE or (
                    same_average and cost < best - tie
                ):
                    chosen, best, best_average = action, cost, average_cost
        policy[state] = chosen
        next_state(lengths, sides, 1)
    return skipped
