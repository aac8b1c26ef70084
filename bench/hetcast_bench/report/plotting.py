"""Helpers for all figures. They avoid pyplot, so they open no window and change no global state."""

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.colors import hsv_to_rgb, to_hex
from matplotlib.figure import Figure

from hetcast_gym.support import PathLike, printable, replacing

COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#6a3d9a", "#8c564b", "#7f7f7f", "#b2b200", "#222222"),
)


def colour(number: int) -> str:
    """Return a different colour for each number. Later hues advance by the golden angle."""
    if number < len(COLOURS):
        return COLOURS[number]
    saturation, value = [(0.45, 0.95), (0.9, 0.45), (0.95, 0.85)][number % 3]
    return to_hex(tuple(hsv_to_rgb((number * 0.381966 % 1, saturation, value))))


def panels(count: int, width: float = 4.0, height: float = 3.3) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width * count, height), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def percent_tick(share: float, _position: int) -> str:
    return f"{100 * share:,g}%"


def save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(figure_bytes(figure, Path(path).suffix[1:]))


def figure_bytes(figure: Figure, kind: str, dpi: int = 130) -> bytes:
    file, metadata = io.BytesIO(), {"Software": None} if kind == "png" else None
    # Publishers refuse matplotlib's default Type 3 fonts, so PDFs embed TrueType ones.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        # A policy's name may have characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(file, format=kind, dpi=dpi, metadata=metadata)
    return file.getvalue()


def label(text: str) -> str:
    """Shorten a user's text to fit in a chart, and escape it so that it is not read as mathtext."""
    text = printable(text)
    return (text if len(text) <= 28 else "…" + text[-27:]).replace("$", r"\$")
