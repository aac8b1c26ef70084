"""A hook that reports each env reset and each simulation.

The learning track counts a learner's env steps. It uses this hook to detect a learner that plays
the scenario outside the envs that are counted.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hetcast_gym.scenario.definition import Scenario

_WATCHERS: list[Callable[[Scenario], None]] = []


@contextmanager
def watching_play(watcher: Callable[[Scenario], None]) -> Iterator[None]:
    """Within this block, call `watcher` with the scenario of every env reset and simulation."""
    _WATCHERS.append(watcher)
    try:
        yield
    finally:
        _WATCHERS.remove(watcher)


def announce_play(scenario: Scenario) -> None:
    for watcher in _WATCHERS:
        watcher(scenario)
