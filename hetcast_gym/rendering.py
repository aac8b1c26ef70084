"""Showing the network as text, as a picture, or in a window."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetcast_gym.errors import printable, require_choice
from hetcast_gym.network import Array
from hetcast_gym.scenario import Scenario

RENDER_MODES = ["ansi", "rgb_array", "human"]
_TEXT_COLUMNS = 20


@dataclass(frozen=True)
class Frame:
    """The queues now, and the schedule of the slot that led to them."""

    queues: Array
    schedule: Array
    slot: int
    total_cost: float

    @property
    def summary(self) -> str:
        average = self.total_cost / self.slot if self.slot else 0.0
        return f"slot {self.slot}   waiting {self.queues.sum():,}   average cost {average:,.2f}"


def station_name(station: int) -> str:
    return f"cell {station}" if station else "macro"


def as_text(scenario: Scenario, frame: Frame) -> str:
    """A row per station: what it sent and its queues. Contents past the 20th are summed."""
    cached = scenario.network.cached
    shown = min(cached.shape[1], _TEXT_COLUMNS)
    rest = ["rest"] if shown < cached.shape[1] else []
    rows = [["", "sent", *(f"#{m + 1}" for m in range(shown)), *rest]]
    for n, (queues, sent) in enumerate(zip(frame.queues, frame.schedule, strict=True)):
        lengths = [str(queues[m]) if cached[n, m] else "." for m in range(shown)]
        total = [str(queues[shown:].sum()) if cached[n, shown:].any() else "." for _ in rest]
        rows.append([station_name(n), f"#{sent}" if sent else "-", *lengths, *total])
    least = len(str(scenario.network.queue_limit))
    widths = [max(least, *map(len, column)) for column in zip(*rows, strict=True)]
    lines = [" ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([f"{printable(scenario.name)}   {frame.summary}", *lines]) + "\n"


class Viewer:
    """Renders frames in one mode. It pickles without its window."""

    def __init__(self, scenario: Scenario, mode: str | None, fps: int) -> None:
        if mode is not None:
            require_choice("render_mode", mode, RENDER_MODES)
        self._scenario, self._mode, self._fps = scenario, mode, fps
        self._image: Any = None

    def show(self, frame: Frame) -> Array | str | None:
        if self._mode is None:
            return None
        if self._mode == "ansi":
            return as_text(self._scenario, frame)
        from hetcast_gym.picture import as_picture

        picture = np.array(as_picture(self._scenario, frame))
        if self._mode == "rgb_array":
            return picture
        if not self._show_in_window(picture):
            print(as_text(self._scenario, frame))
        return None

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure)
            self._image = None

    def _show_in_window(self, picture: Array) -> bool:
        """False where there is no display."""
        from matplotlib import pyplot

        if self._image is None:
            figure = pyplot.figure(
                figsize=(picture.shape[1] / 100, picture.shape[0] / 100), dpi=100
            )
            self._image = figure.figimage(picture)
            if figure.canvas.required_interactive_framework:
                figure.show()
        canvas = self._image.figure.canvas
        if not canvas.required_interactive_framework:
            return False
        self._image.set_data(picture)
        canvas.draw_idle()
        canvas.start_event_loop(1 / self._fps)
        return True

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_image": None}
