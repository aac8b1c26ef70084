"""The result of solving a scenario exactly, and functions to save and load it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from hetcast_baselines.exact.drop_rate import optimal_drop_rate
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array, PathLike, open_archive, quoted, write_archive


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimal policy and its average cost, as returned by `solve`.

    Attributes:
        policy: An optimal policy.
        lower: A lower bound on the optimal average cost.
        upper: An upper bound on the optimal average cost.
        method: The algorithm that finished the solve: "rvi", "pia" or "spia".
        iterations: The number of sweeps of value iteration, or of policies in policy iteration.
        seconds: The total time taken.
        evaluation_seconds: The time that policy iteration spent on policy evaluation.
        improvement_seconds: The time that policy iteration spent on policy improvement.
        skipped: The number of searches over actions that "spia" avoided, by copying the action of a
            neighbouring state.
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
        """The optimal average cost per slot, taken as the midpoint of `lower` and `upper`."""
        return (self.lower + self.upper) / 2

    @cached_property
    def drop_rate(self) -> float:
        """The share of the requests that the policy drops at full queues, computed on first use.

        It is exact for up to 250,000 states, and otherwise simulated. If it is over 1% and the
        scenario has no `drop_cost`, the optimum is low only because drops are free.
        """
        return optimal_drop_rate(self.policy)

    @property
    def relative_values(self) -> Array:
        """The optimal relative value of each state, in the shape of the policy's table.

        The value is 0 at empty queues, with the initial caches or in the first channel state.
        """
        assert self.policy.values is not None
        return self.policy.values

    @property
    def states(self) -> int:
        """The number of states in the network's MDP."""
        return self.policy.table.size

    def summary(self) -> dict[str, Any]:
        """Return the cost, the drop rate, the number of states and the solver's metrics."""
        metrics = {name: getattr(self, name) for name in _METRICS}
        costs = {"average_cost": self.average_cost, "drop_rate": self.drop_rate}
        return {**costs, "states": self.states, **metrics}

    def save(self, path: PathLike) -> None:
        """Write the solution to an .npz file at `path`, which `load_solution` can read."""
        header = {"scenario": self.policy.scenario.with_limits().to_dict(), **self.summary()}
        arrays = {"policy": self.policy.table, "relative_values": self.relative_values}
        write_archive(path, "solution", header, arrays)


_METRICS = {field.name: field.type for field in fields(Solution) if field.name != "policy"}


def load_solution(path: PathLike, scenario: ScenarioLike | None = None) -> Solution:
    """Read a solution that `Solution.save` wrote. Loading never runs code from the file.

    Args:
        path: The .npz file.
        scenario: If given, the file must hold the solution of this scenario.

    Raises:
        InputError: If the file is missing or damaged, or solves a different scenario.
    """
    with open_archive(path, "solution") as (header, arrays):
        solved = Scenario(dict(header["scenario"]))
        if scenario is not None and (wanted := load_scenario(scenario)) != solved:
            ours, theirs = wanted.with_limits().to_dict(), solved.to_dict()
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
