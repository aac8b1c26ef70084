"""The typed results of leaderboard jobs, and their conversion to and from JSON data."""

from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from hetcast_baselines import Evaluation
from hetcast_baselines.internal import Explanation, Reference


@dataclass(frozen=True)
class Training:
    """The seed, duration and learning curve of one training run."""

    seed: int
    seconds: float | None = None
    curve: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Metering:
    """How a learner used its task: the step budget, the number of envs, and any rule it broke."""

    budget: int
    streams: int
    unmetered: bool
    """Whether the learner also played the scenario in envs whose steps the task cannot count."""
    changed: bool = False
    """Whether the learner changed global or captured variables, which later seeds would see."""


@dataclass(frozen=True)
class Regret:
    """The regret of one learning run: its total cost above that of the best known policy."""

    curve: list[tuple[int, float]]
    """Pairs of a step count and the cumulative regret after that many steps."""
    measured_from: str
    base_cost: float
    """The average cost per step of the best known policy, which `measured_from` names."""
    steps_to_1_percent: int | None
    drop_rate: float
    saved_by_streams: float


@dataclass(frozen=True)
class Scored:
    """The result of a successful job: one policy's score on one scenario."""

    evaluation: Evaluation
    reference: Reference | None
    knows: str
    training_steps: int | None = None
    decision_microseconds: float | None = None
    local: bool = False
    map: dict[str, Any] | None = None
    training: Training | None = None
    metering: Metering | None = None
    regret: Regret | None = None
    untrained: Evaluation | None = None
    """For a built-in agent, the evaluation of the same agent before any training."""
    explanation: Explanation | None = None
    """For a user's policy, its cost above the optimum or the `index` baseline, split by cause."""
    imported: list[tuple[str | None, str, str]] = field(default_factory=list)
    """The module name, path and content hash of each user's file that the job imported."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Failed:
    error: str


Result = Scored | Failed


def scored_from(stored: Any) -> Scored | None:
    """Rebuild a `Scored` from stored JSON data, or return None if the data is invalid."""
    try:
        return _adapter().validate_python(stored)
    except ValidationError:
        return None


@cache
def _adapter() -> TypeAdapter[Scored]:
    return TypeAdapter(Scored)
