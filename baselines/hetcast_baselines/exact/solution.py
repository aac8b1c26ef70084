"""An exact solution, and its file."""

from dataclasses import dataclass, fields
from typing import Any

from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array, PathLike, open_archive, quoted, write_archive


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found.

    Attributes:
        policy: An optimal policy.
        lower: The optimal average cost is at least this,
        upper: and at most this.
        method: The solver's name.
        iterations: Sweeps, or policies.
        seconds: The whole solve.
        evaluation_seconds: The part of policy iteration spent on evaluating,
        improvement_seconds: and on improving.
        skipped: The minimisations that SPIA's shortcut saved.
    """

    policy: TablePolicy
    lower: float
    upper: float
    method: str
    iterations: int
    seconds: float
    evaluation_seconds: float = 0.0
    improvement_seconds: float = 0.0
    skipped: int = 0

    @property
    def average_cost(self) -> float:
        """The middle of the bracket."""
        return (self.lower + self.upper) / 2

    @property
    def relative_values(self) -> Array:
        """V(Q), with one axis per queue, and 0 at empty queues in the first channel state."""
        assert self.policy.values is not None
        return self.policy.values

    @property
    def states(self) -> int:
        """How many states the network has."""
        return self.policy.table.size

    def summary(self) -> dict[str, Any]:
        """The figures, as a dict of plain numbers and text."""
        metrics = {name: getattr(self, name) for name in _METRICS}
        return {"average_cost": self.average_cost, "states": self.states, **metrics}

    def save(self, path: PathLike) -> None:
        """Write an .npz file at `path`, for `load_solution`."""
        header = {"scenario": self.policy.scenario.to_dict(), **self.summary()}
        arrays = {"policy": self.policy.table, "relative_values": self.relative_values}
        write_archive(path, "solution", header, arrays)


_METRICS = {field.name: field.type for field in fields(Solution) if field.name != "policy"}


def load_solution(path: PathLike, scenario: ScenarioLike | None = None) -> Solution:
    """Read a saved solution. No code in the file is run.

    Args:
        path: The .npz file.
        scenario: If given, a solution of any other scenario is refused.

    Raises:
        InputError: If the file is missing, damaged, or of another scenario.
    """
    with open_archive(path, "solution") as (header, arrays):
        solved = Scenario(dict(header["scenario"]))
        if scenario is not None and (wanted := load_scenario(scenario)) != solved:
            ours, theirs = wanted.to_dict(), solved.to_dict()
            differing = [k for k in ours | theirs if k != "name" and ours.get(k) != theirs.get(k)]
            raise InputError(
                f"{path} solves another scenario, {quoted(solved.name)}, which differs in "
                f"{', '.join(differing)}."
            )
        table, values = arrays["policy"], arrays["relative_values"]
        if values.shape != table.shape or values.dtype != float:
            raise ValueError("its values do not match its policy")
        metrics = {name: kind(header[name]) for name, kind in _METRICS.items()}  # type: ignore[operator]
    return Solution(TablePolicy(solved, table, values), **metrics)
