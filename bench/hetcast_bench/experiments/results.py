"""`Comparison`, the result of scoring policies at several values of a scenario parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetcast_gym.support import Array


@dataclass(frozen=True)
class Comparison:
    """The scores of several policies at each value of one parameter, as returned by `compare`.

    Attributes:
        key: The scenario key that was varied.
        values: The values that the key took.
        rows: One dict for each pair of a value and a policy, as in the CSV file. It holds the value
            under the name `key`, the columns of a leaderboard row, `drops_requests`, and any
            waiting times.
    """

    key: str
    values: list[float]
    rows: list[dict[str, Any]]

    @property
    def policies(self) -> list[str]:
        """The names of the compared policies, in the order in which they were given."""
        return list(dict.fromkeys(row["policy"] for row in self.rows))

    def series(self, policy: str, column: str = "average_cost") -> Array:
        """Return one policy's `column` at each value of the varied key; NaN where it is missing."""
        return np.array([row.get(column) for row in self.rows if row["policy"] == policy], float)

    def references(self) -> list[tuple[str | None, float | None]]:
        """Return the kind and the cost of the optimum or bound, at each value of the varied key."""
        found = {
            row[self.key]: (row["reference"], row["reference_cost"])
            for row in self.rows[::-1]
            if row["reference"]
        }
        return [found.get(value, (None, None)) for value in self.values]
