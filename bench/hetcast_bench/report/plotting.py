"""Helpers for all figures. They avoid pyplot, so they open no window and change no global state."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import ListedColormap, hsv_to_rgb, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from hetcast_gym.support import Array, PathLike, printable, replacing

COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#6a3d9a", "#8c564b", "#7f7f7f", "#b2b200", "#222222"),
)
_IDLE = "#d5dde5"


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


def save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        write_figure(figure, scratch, Path(path).suffix[1:])


def write_figure(figure: Figure, target: Any, kind: str, dpi: int = 130) -> None:
    # Publishers refuse matplotlib's default Type 3 fonts, so PDFs embed TrueType ones.
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):
        # A policy's name may have characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(
            target, format=kind, dpi=dpi, metadata={"Software": None} if kind == "png" else None
        )


def label(text: str) -> str:
    """Shorten a user's text to fit in a chart, and escape it so that it is not read as mathtext."""
    text = printable(text)
    return (text if len(text) <= 28 else "…" + text[-27:]).replace("$", r"\$")


def action_colours(schedules: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], str]:
    sends = sorted({schedule for schedule in schedules if any(schedule)})
    idle = {schedule: _IDLE for schedule in schedules if not any(schedule)}
    return idle | {schedule: colour(k) for k, schedule in enumerate(sends)}


def action_legend(
    figure: Figure, colours: dict[tuple[int, ...], str], stations: Sequence[int] | None = None
) -> None:
    """Add a legend that describes in words the schedule that each colour stands for.

    `stations` gives the station of each channel. By default, every station has one channel.
    """

    def name(schedule: tuple[int, ...]) -> str:
        pairs = zip(stations or range(len(schedule)), schedule, strict=True)
        sends = [f"{f'cell {n}' if n else 'macro'} sends {m}" for n, m in pairs if m]
        return ", ".join(sends) or "idle"

    handles = [Patch(color=colour, label=name(schedule)) for schedule, colour in colours.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)


def draw_map(
    axis: Any, schedules: Array, colours: dict[tuple[int, ...], str], names: Sequence[str]
) -> None:
    """Draw a policy's action as a coloured grid over the lengths of two queues.

    `schedules[y, x]` is the schedule when the queues that `names` labels hold x and y requests.
    """
    order = list(colours)
    codes = np.array([[order.index(tuple(cell)) for cell in line] for line in schedules.tolist()])
    palette = ListedColormap(list(colours.values()))
    edges = np.arange(len(codes) + 1) - 0.5
    axis.pcolormesh(
        edges, edges, codes, cmap=palette, vmin=-0.5, vmax=len(order) - 0.5, ec="white", lw=0.5
    )
    axis.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    for coordinate_axis in (axis.xaxis, axis.yaxis):
        coordinate_axis.set_major_locator(MaxNLocator(6, integer=True))
