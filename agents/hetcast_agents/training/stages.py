"""Training in stages, with a checkpoint and a point of the learning curve after each.

Every stage starts from seeds of its own, so a resumed run ends exactly as an unbroken one does.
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
    quick_cost,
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

_STAGES = 10
_LONGEST_STAGE = 200_000
_CURVE = Simulation(runs=8, slots=1000, burn_in=300, seed=2_000_000)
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
    """The policy that such a run starts from."""
    return runs.build(kind, scenario, plan_run(name, kind, scenario, seed, changes)).policy()


def as_begun(folder: Path, name: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """A `ppo` run in `folder` keeps its kind of policy, although the default may now be another."""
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
    """Train into `folder`, going on from its checkpoint if it holds this very run."""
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
        runs.load_weights(folder, kind, scenario)  # a damaged folder is no finished run
        (folder / runs.CHECKPOINT).unlink(missing_ok=True)
        return read_json(folder / runs.RESULT, _RESULT_KEYS)


def _train(agent: Agent, scenario: Scenario, record: runs.Record, folder: Path) -> dict[str, Any]:
    from torch.utils.tensorboard import SummaryWriter  # slow to import, and only training needs it

    done, seconds, curve = 0, 0.0, []
    if (folder / runs.CHECKPOINT).exists():
        with open_archive(folder / runs.CHECKPOINT, "checkpoint") as (header, arrays):
            agent.restore(arrays, training=True)
            done, seconds, curve = int(header["steps"]), float(header["seconds"]), header["curve"]
    strides = -(-record.settings["steps"] // agent.stride)
    stage = max(min(-(-strides // _STAGES), _LONGEST_STAGE // agent.stride), 1) * agent.stride
    total = strides * agent.stride
    # The board is rebuilt from the curve, so that a killed run leaves no gap and no repeat.
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    name = f"training {record.agent} on {scenario.name}, step"
    with SummaryWriter(folder / "tensorboard") as board, progress_bar(name, total) as report:
        for point in curve:
            _log(board, point)
        while done < total:
            steps, began = min(stage, total - done), time.perf_counter()
            # Above every scoring seed, so that no agent has seen the arrivals it is scored on.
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
            _log(board, curve[-1])
            report(done, f"gap {curve[-1]['gap'] or 0:.2%}")
    return {"steps": done, "seconds": seconds, "curve": curve}


@contextmanager
def staying_finite(agent: Agent) -> Iterator[None]:
    try:
        yield
    finally:  # also where torch has tripped over the weights first
        if not all(np.isfinite(array).all() for array in agent.state(training=False).values()):
            raise InputError("Training diverged: its weights are not finite. Lower learning_rate.")


def _measure(scenario: Scenario, policy: Policy) -> dict[str, Any]:
    """For the curve alone: nothing here reaches the agent."""
    cost = quick_cost(scenario, policy, _CURVE)
    return {"average_cost": cost, "gap": reference_for(scenario, _CURVE).gap(cost)}


def _log(board: Any, point: Mapping[str, Any]) -> None:
    for key in ("average_cost", "gap"):
        if point[key] is not None:
            board.add_scalar(key, point[key], point["steps"])
    board.flush()


@contextmanager
def _claimed(folder: Path, scenario: Scenario, record: runs.Record) -> Iterator[None]:
    _refuse_other_contents(folder, scenario, record)
    with claimed(folder, "training"):
        _refuse_other_contents(folder, scenario, record)
        if not (folder / runs.RECORD).exists():
            versions = {package: version(package) for package in _PACKAGES}
            write_json(folder / runs.RECORD, asdict(record) | {"versions": versions})
        if not (folder / runs.SCENARIO).exists():
            scenario.save(folder / runs.SCENARIO)
        yield


def _refuse_other_contents(folder: Path, scenario: Scenario, record: runs.Record) -> None:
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
