"""`Comparison`, the results of a parameter sweep, with methods to plot and tabulate them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hetcast_bench.experiments.averages import METRICS, Averages
from hetcast_bench.experiments.chart import draw
from hetcast_bench.experiments.grid import SEED, Grid, Point, text_of
from hetcast_bench.experiments.table import as_section
from hetcast_bench.report.latex import column_table, label_of
from hetcast_bench.report.tables import Section
from hetcast_gym import InputError
from hetcast_gym.support import Array, choices, quoted, require_choice

_METRIC_OF_INTERVAL = {metric.interval: name for name, metric in METRICS.items()}


@dataclass(frozen=True)
class Comparison:
    """The scores of several policies at each combination of the varied parameters (*keys*).

    `compare` returns it. The methods average over the key `seed`. Their further keywords choose one
    value of a key, as in `plot("power_cost", users=40)`. A metric is a column of `rows` that holds
    numbers.

    Attributes:
        grid: The values of each key that was varied.
        rows: One dict for each combination and policy. It holds the value of each key, the columns
            of a leaderboard row, `drops_requests`, and any waiting times.
        power_unit: "W" if the scenarios are layouts, and otherwise "a.u.", for arbitrary units.
    """

    grid: Grid
    rows: list[dict[str, Any]] = field(repr=False)
    power_unit: str

    @property
    def key(self) -> str:
        """The varied parameter with the most values, other than `seed`: the default x-axis."""
        return _longest(self.grid)

    @property
    def values(self) -> list[Any]:
        """The values of the main varied parameter, which is the default x-axis of plots."""
        return self.grid[self.key]

    @property
    def policies(self) -> list[str]:
        """The names of the compared policies, in the order in which they were given."""
        return list(dict.fromkeys(row["policy"] for row in self.rows))

    def series(self, policy: str, column: str = "average_cost", **fixed: Any) -> Array:
        """Return a policy's metric, with an axis for each varied parameter and NaN if missing.

        A column such as `half_width` gives the 95% interval of its metric's mean over the seeds.
        """
        if policy not in self.policies and f"fitted-{policy}" in self.policies:
            policy = f"fitted-{policy}"  # `compare` renamed this entry.
        require_choice("policy", policy, self.policies)
        metric = _METRIC_OF_INTERVAL.get(column, column)
        found = self._averages(metric if metric in METRICS else self._checked(metric), fixed)
        own = found.by_policy[policy]
        values = [each.mean if column == found.column else each.half_width for each in own]
        shape = [len(each) for key, each in self.grid.items() if key not in (*fixed, SEED)]
        return np.array(values, float).reshape(shape or 1)

    def references(self, **fixed: Any) -> list[tuple[str | None, float | None]]:
        """Return the optimum or bound, as (kind, cost), for each parameter combination in turn."""
        found: list[tuple[str | None, float | None]] = []
        for each in self._averages("average_cost", fixed).reference:
            kind, *others = {row["reference"] for row in each.rows}
            is_missing = np.isnan(each.mean)
            found.append((None, None) if is_missing else ("bound" if others else kind, each.mean))
        return found

    def plot(
        self,
        metric: str = "average_cost",
        x: str | None = None,
        ax: Any = None,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        **fixed: Any,
    ) -> Any:
        """Draw `metric` against the parameter `x`, with 95% intervals, and return the axes.

        Without `ax`, it makes a figure for one column of a paper, which `.figure.savefig(path)`
        writes. If another parameter varies too, each of its values has lines with their own dashes.
        """
        free = {key: values for key, values in self.grid.items() if key not in fixed}
        if not free:
            raise InputError("Every key is fixed, so there is none to plot against.")
        require_choice("key for x", x := x or _longest(free), list(free))
        return draw(self._averages(self._checked(metric), fixed, x), ax, xlabel, ylabel)

    def table(
        self,
        metric: str = "average_cost",
        *,
        label: str | None = None,
        caption: str | None = None,
        **fixed: Any,
    ) -> str:
        """Return a LaTeX table of `metric` with its 95% intervals, for one column of a paper.

        It needs no package, and spans the page only if it must. The default `label` is like
        `tab:power-cost`. Your `caption` is LaTeX, and replaces the first sentence of the usual one.
        """
        words = [metric, *(f"{key}-{text_of(value)}" for key, value in fixed.items())]
        label = label or label_of(" ".join(words))
        return column_table(self.section(metric, **fixed), label, caption) + "\n"

    def section(self, metric: str = "average_cost", **fixed: Any) -> Section:
        """Return a table of `metric` as text cells, for terminal, Markdown or LaTeX output."""
        return as_section(self._averages(self._checked(metric), fixed))

    def _averages(self, column: str, fixed: Point, x: str = "") -> Averages:
        return Averages(self.grid, self.rows, self.power_unit, column, fixed, x)

    def _checked(self, metric: str) -> str:
        values = [row.get(metric) for row in self.rows]
        has_numbers = any(isinstance(value, int | float) for value in values)
        if not (has_numbers or (metric in METRICS and metric in self.rows[0])):
            is_of_waits = "wait" in str(metric) or metric in ("fairness", "served_by_cells")
            needs_waits = is_of_waits and "mean_wait" not in self.rows[0]
            hint = "Waiting times need waits=True. " * needs_waits
            shown = [name for name in METRICS if name in self.rows[0]]
            raise InputError(f"There is no metric {quoted(metric)}. {hint}{choices(metric, shown)}")
        return metric


def _longest(grid: Grid) -> str:
    return max(grid, key=lambda key: (key != SEED, len(grid[key])))
