"""The public function `train`, which trains a built-in agent and scores the result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hetcast_baselines import Evaluation
from hetcast_baselines.internal import PROTOCOL, noted
from hetcast_bench.board.entries.registry import agent_entry
from hetcast_bench.board.running.performing import trained, training_of
from hetcast_bench.board.running.planning import agents_job
from hetcast_gym import InputError, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import PathLike, migrated_result


@dataclass(frozen=True)
class Run:
    folder: Path
    steps: int
    seconds: float
    """The training time, excluding the evaluations for the learning curve and the final score."""
    score: Evaluation
    curve: list[dict[str, Any]] = field(repr=False)


def train(
    scenario: ScenarioLike,
    agent: str,
    out: PathLike,
    *,
    steps: int | None = None,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
) -> Run:
    """Train a built-in agent. Repeating the call resumes an unfinished run.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        agent: The name of an agent, such as "mlp-ppo", "set-ppo" or "q-learning".
        out: The folder for the run's weights, checkpoints and results.
        steps: The env steps to train for, rounded down to whole rollouts. Each agent has a default.
        seed: The random seed. The same seed gives the same run.
        settings: Changes to the agent's `Settings`, by name.

    Returns:
        The run's `folder`, `steps`, `seconds`, `score` and learning `curve`.

    Raises:
        InputError: If a setting is wrong, `out` holds anything but this run, or training diverges.
    """
    changes = dict(settings or {}) | ({} if steps is None else {"steps": steps})
    job = agents_job(load_scenario(scenario), agent, changes, seed)
    training = training_of(job, Path(out))
    with training.claimed():
        if not training.is_finished:
            trained(job, training)
        result = training.result()
    try:
        result = migrated_result(result)
        score = Evaluation(**result["evaluation"])
        if not score.exact and result["protocol"] != PROTOCOL:
            score = noted(score, f"scored under protocol {result['protocol']}")
        score = replace(score, knows=result.get("knows") or agent_entry(agent).knows(job.scenario))
    except (TypeError, KeyError) as error:
        raise InputError(f"The result in {out} is damaged: {error}") from None
    return Run(Path(out), result["steps"], result["seconds"], score, result["curve"])
