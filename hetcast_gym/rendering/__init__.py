"""Rendering an env's state as text, as an image, or in a window."""

from hetcast_gym.rendering.frame import Frame
from hetcast_gym.rendering.viewer import RENDER_MODES, Viewer

__all__ = ["RENDER_MODES", "Frame", "Viewer"]
