"""The files in a training run's folder, and loading a policy from them without executing code."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hetcast_agents.common.agent import Agent, configured
from hetcast_agents.common.seeding import seeded
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_baselines.internal import TeamPolicy
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import Network, declare_like, queues_in
from hetcast_gym.support import Array, open_archive, quoted, read_json

RECORD, SCENARIO, RESULT = "run.json", "scenario.toml", "result.json"
WEIGHTS, CHECKPOINT, CURVE = "weights.npz", "checkpoint.npz", "curve.csv"


@dataclass(frozen=True)
class Record:
    """The contents of `run.json`: everything but the scenario that determines a run's result."""

    agent: str
    seed: int
    action_mode: str
    settings: dict[str, Any]


def read_record(folder: Path) -> Record:
    kinds = {"agent": str, "seed": int, "action_mode": str, "settings": dict}
    document = read_json(folder / RECORD, kinds)
    for key, kind in kinds.items():
        if not isinstance(document[key], kind):
            raise InputError(f"{folder / RECORD} is damaged: {key} is {quoted(document[key])}.")
    if document["settings"].get("policy") == "shared":
        # A run whose settings lack `levels` trained the simpler shared policy in `shared.first`.
        document["settings"].setdefault("levels", False)
    return Record(**{key: document[key] for key in kinds})


def build(kind: type[Agent], scenario: Scenario, record: Record) -> Agent:
    """Create the untrained agent that `record` describes."""
    kind, settings = configured(kind, scenario.network, record.settings)
    make_env = partial(HetCastVecEnv, scenario=scenario, action_mode=record.action_mode)
    with seeded(record.seed):
        return kind(scenario.network, make_env, settings)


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
    if configured(kind, trained, record.settings)[0].any_network:
        return restored(build(kind, scenario, record), folder / WEIGHTS)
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
        return restored(build(kind, scenario, record), folder / WEIGHTS)
    # The agent divides its inputs by the queue limits, so build it with the limits from training.
    alike = scenario.with_limits(trained.queue_limits)
    policy, steps = restored(build(kind, alike, record), folder / WEIGHTS)
    fits = (wanted.queue_limits <= trained.queue_limits).all()
    unscaled = isinstance(policy, TeamPolicy)
    return (policy if fits or unscaled else _Capped(policy, trained.queue_limits)), steps


def _have_the_same_power_factors(trained: Network, wanted: Network) -> bool:
    if trained.fading is None or wanted.fading is None:
        return trained.fading is wanted.fading
    return np.array_equal(trained.fading.factors, wanted.fading.factors)


def restored(agent: Agent, weights: Path) -> tuple[Policy, int]:
    """Load a weights file into `agent`, and return its policy and its number of training steps."""
    with open_archive(weights, "weights") as (header, arrays):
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
