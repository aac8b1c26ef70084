"""Rendering a frame in an env's `render_mode`, including the window of the "human" mode."""

from typing import Any

import numpy as np

from hetcast_gym.rendering.frame import Frame
from hetcast_gym.rendering.text import as_text
from hetcast_gym.scenario import Scenario
from hetcast_gym.support import Array, require_choice

RENDER_MODES = ["ansi", "rgb_array", "human"]


class Viewer:
    """Renders frames as text, as an RGB array or in a window. Pickling leaves the window out."""

    def __init__(self, scenario: Scenario, mode: str | None, fps: int) -> None:
        if mode is not None:
            require_choice("render_mode", mode, RENDER_MODES)
        self._scenario, self._fps = scenario, fps
        self._image: Any = None

    def show(self, frame: Frame, mode: str | None) -> Array | str | None:
        if mode is None:
            return None
        require_choice("render_mode", mode, RENDER_MODES)
        if mode == "ansi":
            return as_text(self._scenario, frame)
        # This import is delayed because Pillow is slow to load.
        from hetcast_gym.rendering.picture import as_picture

        picture = np.array(as_picture(self._scenario, frame))
        if mode == "rgb_array":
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
        """Show the picture in a matplotlib window. Return False if there is no display."""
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
