"""Checks that a scenario is small enough for the exact methods, and `ConvergenceError`."""

import math
from itertools import combinations

import numpy as np

from hetcast_baselines.exact.memory import fits, free_bytes
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import STATIONARY, Network, Support, joint_actions_fit, probabilities_of
from hetcast_gym.support import Array, counted, quoted

# Up to these numbers of states, and of operations in one sweep, exact methods take only seconds.
_AFFORDABLE_STATES = 5_000_000
_AFFORDABLE_WORK = 1_000_000_000
# The limit on state-action pairs for a stochastic policy, which stores a probability for each.
_AFFORDABLE_PAIRS = 50_000_000
_MAX_TABLE_ENTRIES = 100_000_000
# The limit on joint fading states, because their transition matrix is stored as a dense array.
_MOST_CHANNEL_STATES = 4096

EXACT = Support(STATIONARY, name="Exact solving and evaluation")


class ConvergenceError(RuntimeError):
    """Raised when an iterative solver stops before it reaches the required accuracy."""


def affordable(scenario: Scenario, policy: object = None) -> bool:
    """Return whether the scenario can be solved, and `policy` evaluated, exactly within seconds.

    The answer depends only on the size of the problem, so it is the same on every machine.
    """
    network = scenario.network
    if probabilities_of(policy) and network.state_count > _AFFORDABLE_PAIRS // network.action_count:
        return False
    if not EXACT.accepts(scenario) or network.state_count > _AFFORDABLE_STATES:
        return False
    if unsolvable_fading(network) or (network.caches_change and not joint_actions_fit(network)):
        return False
    passes = float(scenario.users.sum())
    if scenario.arrivals != "multinomial":
        passes = np.minimum(most_arrivals(scenario), network.queues.limit).sum()
    tables_fit = passes * network.queue_limit <= _MAX_TABLE_ENTRIES / 10
    return bool(
        tables_fit and network.state_count * (network.action_count + passes) <= _AFFORDABLE_WORK
    )


def most_arrivals(scenario: Scenario) -> Array:
    """Return, for each queue, a number of requests that one slot practically never exceeds.

    The probability of exceeding it is too small to change a floating-point sum.
    """
    queues = scenario.network.queues
    if scenario.pmf is not None:
        return queues.routed((np.arange(scenario.pmf.shape[2]) * (scenario.pmf > 0)).max(axis=2))
    rates = queues.routed(scenario.rates)
    return rates + 10 * np.sqrt(rates) + 25


def unsolvable_fading(network: Network) -> str | None:
    """Return why the exact methods cannot handle the network's fading, or None if they can."""
    if (fading := network.fading) is None:
        return None
    if math.prod(fading.sizes.tolist()) > _MOST_CHANNEL_STATES:
        return f"the exact methods support at most {_MOST_CHANNEL_STATES:,} joint channel states"
    periods = [_period(fading.chain(station).transition) for station in fading.stations]
    if any(math.gcd(*pair) > 1 for pair in combinations(periods, 2)):
        return (
            "two stations' channels are periodic and stay in step for ever, so their joint chain "
            "is reducible, and the optimal cost depends on how a run starts"
        )
    return None


def _period(transition: Array) -> int:
    lengths = range(1, len(transition) + 1)
    return math.gcd(*(k for k in lengths if np.linalg.matrix_power(transition > 0, k).trace()))


def require_memory(scenario: Scenario, bytes_per_state: int) -> None:
    states = scenario.network.state_count
    if not fits(states * bytes_per_state):
        queues, free = scenario.network.queues, free_bytes()
        over = "" if np.ptp(queues.limit) == 0 else "over "
        power = f"{over}{queues.limit.min() + 1:,}^{queues.size:,}"
        many = counted(states) if isinstance(states, int) else power
        raise InputError(
            f"{quoted(scenario.name)} has {many} states, and the {free / 2**30:.1f} GiB "
            f"of free memory can hold only about {free // bytes_per_state:,}. Lower queue_limit, "
            "or use `hetcast bound` for a certified lower bound."
        )


def require_table(what: str, entries: int, fix: str = "Lower queue_limit.") -> None:
    if entries > _MAX_TABLE_ENTRIES:
        raise InputError(
            f"{what} would take {counted(entries)} entries, past the limit of "
            f"{_MAX_TABLE_ENTRIES:,}. {fix}"
        )
