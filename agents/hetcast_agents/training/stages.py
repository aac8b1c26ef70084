"""Training in stages, with a checkpoint and a point of the learning curve saved after each stage.

Each stage derives its own seed from the run's seed and the steps done so far. A resumed run
therefore ends with exactly the same weights as an uninterrupted one.
"""

import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hetcast_agents.common.agent import Agent, configured
from hetcast_agents.common.seeding import seeded
from hetcast_agents.training import runs
from hetcast_baselines import Simulation
from hetcast_baselines.internal import (
    PROTOCOL,
    is_below,
    quick_evaluation,
    reference_for,
    reference_of,
    score,
)
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import declared, require_support, usable_mode
from hetcast_gym.support import (
    claimed,
    open_archive,
    progress_bar,
    read_json,
    require_count,
    write_archive,
    write_csv,
    write_json,
)

# Training saves about this many checkpoints, or more to keep them `_LONGEST_STAGE` steps apart.
_STAGES = 10
_LONGEST_STAGE = 200_000
# The short simulation that estimates a point of the learning curve when no exact cost is available.
_CURVE = Simulation(runs=8, slots=1000, burn_in=300, seed=2_000_000)
# The packages whose versions are recorded with a run.
_PACKAGES = (
    "hetcast-gym",
    "torch",
    "stable-baselines3",
    "sb3-contrib",
    "gymnasium",
    "numpy",
    "numba",
)
_RESULT_KEYS = "average_cost", "gap", "steps", "seconds", "curve", "evaluation"


def plan_run(
    name: str, kind: type[Agent], scenario: Scenario, seed: int, changes: Mapping[str, Any]
) -> runs.Record:
    """Validate the seed, scenario and settings of a training run, and return the run's record."""
    require_count("seed", seed, 0)
    if seed >= 2**32:
        raise InputError(f"seed must be below 2**32, not {seed}.")
    require_support(kind, scenario)
    kind, settings = configured(kind, scenario.network, changes)
    mode = "factored" if kind.any_network else usable_mode(scenario)
    return runs.Record(name, int(seed), mode, asdict(settings))


def untrained_policy(
    name: str, kind: type[Agent], scenario: Scenario, seed: int, changes: Mapping[str, Any]
) -> Policy:
    """Return the agent's policy before any training, as initialised with this seed and settings."""
    return runs.build(kind, scenario, plan_run(name, kind, scenario, seed, changes)).policy()


def as_begun(folder: Path, name: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings `changes`, extended so that the `ppo` run in `folder` can resume.

    That run may have trained a single MLP over all queues, or the shared policy without `levels`,
    where the default settings would choose another architecture.
    """
    with suppress(InputError):
        begun = runs.read_record(folder)
        if name == begun.agent == "ppo" and "policy" not in begun.settings:
            return {"policy": "flat", **changes}
        if name == begun.agent == "ppo" and not begun.settings["levels"]:
            return begun.settings | dict(changes)
    return dict(changes)


def run_training(
    kind: type[Agent], scenario: Scenario, record: runs.Record, folder: Path
) -> dict[str, Any]:
    """Train an agent in `folder`, score it, and return the contents of `result.json`.

    If the folder holds a checkpoint of the same run, training resumes from it. A finished run is
    not trained again.
    """
    agent = runs.build(kind, scenario, record)
    with _claimed(folder, scenario, record):
        if not (folder / runs.RESULT).exists():
            progress = _train(agent, scenario, record, folder)
            evaluation = score(scenario, agent.policy(), Simulation())
            against = reference_of(scenario, Simulation(), evaluation)
            cost = evaluation.average_cost
            gap = None if is_below(evaluation, against.cost) else against.gap(cost)
            result = {"protocol": PROTOCOL, "average_cost": cost, "gap": gap}
            details: dict[str, Any] = {
                "evaluation": asdict(evaluation),
                "yardstick": asdict(against),
            }
            if knows := declared(agent.policy()).knows:
                details["knows"] = knows
            write_json(folder / runs.RESULT, result | progress | details)
        # The weights are loaded only to raise an error if a file of the finished run is damaged.
        runs.load_weights(folder, kind, scenario)
        (folder / runs.CHECKPOINT).unlink(missing_ok=True)
        return read_json(folder / runs.RESULT, _RESULT_KEYS)


def _train(agent: Agent, scenario: Scenario, record: runs.Record, folder: Path) -> dict[str, Any]:
    # This import is slow, and only training needs it.
    from torch.utils.tensorboard import SummaryWriter

    done, seconds, curve = 0, 0.0, []
    if (folder / runs.CHECKPOINT).exists():
        with open_archive(folder / runs.CHECKPOINT, "checkpoint") as (header, arrays):
            agent.restore(arrays, training=True)
            done, seconds, curve = int(header["steps"]), float(header["seconds"]), header["curve"]
    strides = -(-record.settings["steps"] // agent.stride)
    stage = max(min(-(-strides // _STAGES), _LONGEST_STAGE // agent.stride), 1) * agent.stride
    total = strides * agent.stride
    # Rebuild the TensorBoard log from the saved curve, so that a killed run leaves no missing or
    # repeated points.
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    name = f"training {record.agent} on {scenario.name}, step"
    with SummaryWriter(folder / "tensorboard") as writer, progress_bar(name, total) as report:
        for point in curve:
            _log(writer, point)
        while done < total:
            steps, began = min(stage, total - done), time.perf_counter()
            # Training seeds lie above every scoring seed, so no agent trains on the arrivals that
            # it is scored on.
            seed = 2**31 + int(np.random.default_rng([record.seed, done]).integers(2**30))
            with seeded(seed), staying_finite(agent):
                agent.learn(done, steps, seed)
            done, seconds = done + steps, seconds + time.perf_counter() - began
            curve.append({"steps": done, "seconds": seconds, **_measure(scenario, agent.policy())})
            progress = {"steps": done, "seconds": seconds, "curve": curve}
            write_archive(
                folder / runs.WEIGHTS, "weights", {"steps": done}, agent.state(training=False)
            )
            write_csv(folder / runs.CURVE, curve)
            write_archive(
                folder / runs.CHECKPOINT, "checkpoint", progress, agent.state(training=True)
            )
            _log(writer, curve[-1])
            report(done, "" if curve[-1]["gap"] is None else f"gap {curve[-1]['gap']:.2%}")
    return {"steps": done, "seconds": seconds, "curve": curve}


@contextmanager
def staying_finite(agent: Agent) -> Iterator[None]:
    """Raise `InputError` after the block if any of the agent's weights is NaN or infinite."""
    try:
        yield
    finally:
        # Check even after an exception, since non-finite weights often make torch raise first.
        if not all(np.isfinite(array).all() for array in agent.state(training=False).values()):
            raise InputError("Training diverged: the weights are not finite. Lower learning_rate.")


def _measure(scenario: Scenario, policy: Policy) -> dict[str, Any]:
    """Return the policy's cost, optimality gap and drop rate for the learning curve.

    The agent never sees these numbers, so they cannot affect training.
    """
    found = quick_evaluation(scenario, policy, _CURVE)
    gap = reference_for(scenario, _CURVE).gap(found.average_cost)
    return {"average_cost": found.average_cost, "gap": gap, "drop_rate": found.drop_rate}


def _log(writer: Any, point: Mapping[str, Any]) -> None:
    for key in ("average_cost", "gap"):
        if point[key] is not None:
            writer.add_scalar(key, point[key], point["steps"])
    writer.flush()


@contextmanager
def _claimed(folder: Path, scenario: Scenario, record: runs.Record) -> Iterator[None]:
    """Lock a training run's folder for a block, and write any missing `run.json` and scenario."""
    _refuse_other_contents(folder, scenario, record)
    with claimed(folder, "training"):
        _refuse_other_contents(folder, scenario, record)
        if not (folder / runs.RECORD).exists():
            versions = {package: version(package) for package in _PACKAGES}
            write_json(folder / runs.RECORD, asdict(record) | {"versions": versions})
        if not (folder / runs.SCENARIO).exists():
            scenario.with_limits().save(folder / runs.SCENARIO)
        yield


def _refuse_other_contents(folder: Path, scenario: Scenario, record: runs.Record) -> None:
    """Raise `InputError` unless the folder is absent, is empty, or holds this same run."""
    if folder.is_file():
        raise InputError(f"{folder} is a file; give a folder for the run.")
    if not (folder / runs.RECORD).exists():
        if any(not path.name.startswith(".") for path in folder.glob("*")):
            raise InputError(f"{folder} is not empty and holds no run. Choose another folder.")
        return
    stored = runs.read_record(folder)
    ours, theirs = vars(record) | record.settings, vars(stored) | stored.settings
    differing = [key for key in ours if key != "settings" and ours[key] != theirs.get(key)]
    if (folder / runs.SCENARIO).exists():
        if load_scenario(folder / runs.SCENARIO) != scenario:
            differing.append("scenario")
    elif (folder / runs.WEIGHTS).exists():
        raise InputError(f"{folder} is damaged: {runs.SCENARIO} is missing.")
    if differing:
        what = "agent" if "agent" in differing else ", ".join(differing)
        raise InputError(
            f"{folder} already holds a run that differs in {what}. Choose another folder."
        )
