"""One piece of a leaderboard's work. A job carries all that it needs, and returns plain data."""

import hashlib
import json
import os
import tempfile
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from hetcast_baselines import Evaluation, Simulation
from hetcast_baselines.internal import score, yardstick
from hetcast_bench.board.entrants import enter, reason
from hetcast_bench.board.scoring import describe
from hetcast_bench.board.training import train
from hetcast_gym import Scenario, __version__

PROTOCOL = 1
YARDSTICK = "(yardstick)"


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    name: str
    simulation: Simulation
    seed: int | None = None
    """Only a job that trains has one."""
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """Changes with anything that could change the result."""
        scenario = [self.scenario.digest, self.scenario.action_mode]
        facts = [PROTOCOL, __version__, scenario, asdict(self.simulation), self.name, self.settings]
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
        key = f"{self.name.strip('()')}-{digest}"
        return key if self.seed is None else f"{key}-seed{self.seed}"


def attempt(scenario: Scenario, policy: Any, simulation: Simulation) -> dict[str, Any]:
    """Score a policy; if it fails, say why instead."""
    try:
        entrant = enter(scenario, policy)
        return describe(scenario, entrant, score(scenario, entrant.policy, simulation))
    except (Exception, SystemExit) as error:
        return {"error": reason(error)}


def perform(job: Job, runs: Path | None) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The job's result. Without a folder for `runs`, as on a cluster, also the run's files."""
    try:
        if job.name == YARDSTICK:
            return asdict(yardstick(job.scenario, job.simulation)), {}
        if job.seed is None:
            return attempt(job.scenario, job.name, job.simulation), {}
        if runs is not None:
            return _trained(job, job.seed, runs / job.key), {}
        with tempfile.TemporaryDirectory() as scratch:
            result = _trained(job, job.seed, Path(scratch))
            files = (path for path in Path(scratch).rglob("[!.]*") if path.is_file())
            return result, {os.path.relpath(path, scratch): path.read_bytes() for path in files}
    except Exception as error:
        return {"error": reason(error)}, {}


def _trained(job: Job, seed: int, folder: Path) -> dict[str, Any]:
    run = train(job.scenario, job.name, folder, seed=seed, settings=job.settings)
    entrant = enter(job.scenario, folder)
    if job.simulation == Simulation():
        evaluation = Evaluation(**{f.name: getattr(run.score, f.name) for f in fields(Evaluation)})
    else:
        evaluation = score(job.scenario, entrant.policy, job.simulation)
    training = {"seed": seed, "seconds": run.seconds, "curve": run.curve}
    return describe(job.scenario, entrant, evaluation) | training
