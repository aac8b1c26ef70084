"""Statistics of how long simulated requests waited to be served."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hetcast_gym import InputError
from hetcast_gym.support import Array, quoted

_REPORTED_QUANTILES = 50, 95, 99  # These percentiles appear in `Waits.summary`.


@dataclass(frozen=True)
class Waits:
    """The waiting times of the requests that were served in the scored slots of all runs.

    A request's wait is the number of slots in which it is counted in the delay cost, so it is at
    least 1. Dropped requests are left out. A mean over no requests is NaN. In the shapes below, N
    is the number of small cells and M the number of contents.

    Attributes:
        histogram: Entry k is the number of requests that waited k slots.
        served: The number of requests that were served from each queue, with shape `[N+1, M]`.
        slots_waited: The total wait of the requests served from each queue, with shape `[N+1, M]`.
        served_by_cells: The number of requests that a small cell served.
        still_waiting: The number of requests that were still waiting when the runs ended. If it is
            large, the other metrics are too low, because they miss the longest waits.
    """

    histogram: list[int] = field(repr=False)
    served: list[list[int]] = field(repr=False)
    slots_waited: list[list[int]] = field(repr=False)
    served_by_cells: int
    still_waiting: int

    @property
    def mean(self) -> float:
        """The mean wait in slots.

        By Little's law, it equals the delay cost divided by the requests served per slot.
        """
        return float(self._means(axis=None))

    @property
    def by_content(self) -> Array:
        """The mean wait for each content, as an array with one entry per content."""
        return self._means(axis=0)

    @property
    def by_station(self) -> Array:
        """The mean wait of the requests queued at each station, whichever station served them."""
        return self._means(axis=1)

    @property
    def fairness(self) -> float:
        """Jain's fairness index of the waits: 1 if all are equal, and lower the more they vary."""
        squares = np.arange(len(self.histogram), dtype=float) ** 2 @ self.histogram
        return float(_ratio(self.mean**2 * sum(self.histogram), squares))

    @property
    def share_served_by_cells(self) -> float:
        """The fraction of the served requests that the small cells served."""
        return float(_ratio(self.served_by_cells, sum(self.histogram)))

    def quantile(self, q: Any) -> Any:
        """Return the `q` quantile of the waits, for a number or a list of numbers from 0 to 1."""
        try:
            shares = np.asarray(q)
        except ValueError:  # `q` has nested lists of unequal lengths.
            shares = np.array(np.nan)
        if shares.dtype.kind not in "iuf" or not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"A quantile must be from 0 to 1, not {quoted(q)}.")
        total = sum(self.histogram)
        # Shrink `q * total` slightly, so that floating-point error cannot push a whole number of
        # requests, such as 0.07 * 100, just above that number.
        counts = np.maximum(shares * total * (1 - 1e-14), 1)
        found = np.searchsorted(np.cumsum(self.histogram), counts)
        return np.where(total, found, np.nan)[()]

    def summary(self, *, in_detail: bool = False) -> dict[str, Any]:
        """Return the mean wait, percentiles, fairness and so on as a dict, with None for NaN.

        `in_detail` adds the mean wait for each content and for each station.
        """
        metrics: dict[str, Any] = {"mean_wait": self.mean}
        metrics |= {f"wait_p{share}": self.quantile(share / 100) for share in _REPORTED_QUANTILES}
        metrics |= {"fairness": self.fairness, "served_by_cells": self.share_served_by_cells}
        metrics["still_waiting"] = self.still_waiting
        if in_detail:
            metrics |= {"wait_by_content": self.by_content, "wait_by_station": self.by_station}
        missing = np.array(None)
        return {name: np.where(np.isnan(x), missing, x).tolist() for name, x in metrics.items()}

    def _means(self, axis: int | None) -> Array:
        return _ratio(np.sum(self.slots_waited, axis), np.sum(self.served, axis))


def _ratio(total: Any, count: Any) -> Array:
    return np.divide(total, count, out=np.full(np.shape(count), np.nan), where=np.greater(count, 0))
