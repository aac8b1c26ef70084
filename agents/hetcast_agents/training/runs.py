"""The files in a training run's folder, and loading a policy from them without executing code."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hetcast_agents.common.agent import Agent, MakeEnv, configured
from hetcast_agents.common.seeding import seeded
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_agents.shared.pretrained import first_policy
from hetcast_baselines.internal import TeamPolicy
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import Network, declare_like, queues_in
from hetcast_gym.support import (
    Array,
    migrated_record,
    migrated_weights,
    open_archive,
    quoted,
    read_json,
)

RECORD, SCENARIO, RESULT = "run.json", "scenario.toml", "result.json"
WEIGHTS, CHECKPOINT, CURVE = "weights.npz", "checkpoint.npz", "curve.csv"


@dataclass(frozen=True)
class Record:
    """The contents of `run.json`: everything but the scenario that determines a run's result."""

    agent: str
    seed: int
    action_mode: str
    settings: dict[str, Any]
    design: str | None = None
    """This is "first" for a run of the design in `shared.first`, which can only be played."""


def _stored_record(folder: Path) -> dict[str, Any]:
    kinds = {"agent": str, "seed": int, "action_mode": str, "settings": dict}
    document = read_json(folder / RECORD, kinds)
    for key, kind in kinds.items():
        if not isinstance(document[key], kind):
            raise InputError(f"{folder / RECORD} is damaged: {key} is {quoted(document[key])}.")
    return document


def read_record(folder: Path) -> Record:
    document = migrated_record(_stored_record(folder))
    return Record(**{each.name: document.get(each.name) for each in fields(Record)})  # type: ignore[arg-type]


@contextmanager
def open_arrays(folder: Path, name: str) -> Iterator[tuple[dict[str, Any], Mapping[str, Array]]]:
    """Yield the header and the arrays of a run's `WEIGHTS` or `CHECKPOINT`."""
    with open_archive(folder / name, Path(name).stem) as (header, arrays):
        yield header, migrated_weights(_stored_record(folder), arrays)


def build(
    kind: type[Agent], scenario: Scenario, record: Record, make_env: MakeEnv | None = None
) -> Agent:
    """Create the untrained agent that `record` describes. To train it, give it `make_env`."""
    settings = configured(kind, scenario.network, record.settings)
    make_env = make_env or partial(HetCastVecEnv, scenario=scenario)
    with seeded(record.seed):
        return kind(scenario.network, partial(make_env, action_mode=record.action_mode), settings)


def load_weights(folder: Path, kind: type[Agent], scenario: Scenario) -> tuple[Policy, int]:
    """Return the latest policy in a run's folder, and the number of steps it was trained for.

    Unless the agent's weights fit any network, `scenario` must have the same queues and actions as
    the scenario that the run was trained on.
    """
    if not (folder / SCENARIO).is_file():
        raise InputError(f"{folder} is damaged: {SCENARIO} is missing.")
    trained_on = load_scenario(folder / SCENARIO)
    trained, wanted = trained_on.network, scenario.network
    record = read_record(folder)
    if kind.any_network:
        return _restored(kind, scenario, record, folder)
    if not trained.acts_like(wanted):
        raise InputError(
            f"{folder} was trained on a network of another shape: its queue matrix is "
            f"{trained.shape} with {trained.queue_count} queues, and this one is {wanted.shape} "
            f"with {wanted.queue_count}. The caches, channels, band and interference must be "
            "the same."
        )
    if not _have_the_same_power_factors(trained, wanted):
        raise InputError(
            f"{folder} was trained with other power factors than this network has. Both networks "
            "must have fading with the same power_factor lists, or neither may have fading."
        )
    if (trained.queue_limits == wanted.queue_limits).all():
        return _restored(kind, scenario, record, folder)
    # The agent divides its inputs by the queue limits, so build it with the limits from training.
    alike = scenario.with_limits(trained.queue_limits)
    policy, steps = _restored(kind, alike, record, folder)
    fits = (wanted.queue_limits <= trained.queue_limits).all()
    unscaled = isinstance(policy, TeamPolicy)
    return (policy if fits or unscaled else _Capped(policy, trained.queue_limits)), steps


def _have_the_same_power_factors(trained: Network, wanted: Network) -> bool:
    if trained.fading is None or wanted.fading is None:
        return trained.fading is wanted.fading
    return np.array_equal(trained.fading.factors, wanted.fading.factors)


def _restored(
    kind: type[Agent], scenario: Scenario, record: Record, folder: Path
) -> tuple[Policy, int]:
    with open_arrays(folder, WEIGHTS) as (header, arrays):
        if record.design == "first":
            return first_policy(scenario.network, record.settings, arrays), int(header["steps"])
        agent = build(kind, scenario, record)
        agent.restore(arrays, training=False)
        return agent.policy(), int(header["steps"])


class _Capped:
    """Clips the observed queues to the limits that a policy was trained with, then calls it."""

    def __init__(self, policy: Policy, limits: Array) -> None:
        self._policy, self._limits = policy, limits.astype(np.float32)
        declare_like(self, policy)

    def __call__(self, observations: Any) -> Any:
        capped = np.minimum(queues_in(observations), self._limits)
        return self._policy(
            observations | {"queues": capped} if isinstance(observations, dict) else capped
        )
