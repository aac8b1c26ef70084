"""The paper's figure of the optimal action in each state of a network with three queues."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hetcast_baselines import idle_region, solve
from hetcast_baselines.internal import TEXT_SIZE, panel_legend, paper_panel
from hetcast_bench.experiments.files import figure_files, write_files
from hetcast_gym import action_to_schedule
from hetcast_gym.support import Array

_COLUMNS = "Q01", "Q02", "Q11", "u0", "u1", "idle_region"
_QUEUES = "Macro queue, content 1", "Macro queue, content 2", "Cell's queue, content 1"
_SLICES = 0, 5, 1  # Each slice fixes one of the three queues at this length, as in the paper.
# The style of each schedule, which is the contents that the macro station and the cell send.
_STYLES: dict[tuple[int, int], dict[str, Any]] = {
    (0, 0): {"label": "Idle", "marker": "s", "color": "black"},
    (0, 1): {"label": "Cell sends 1", "marker": "^", "color": "#009e73"},
    (1, 0): {"label": "Macro sends 1", "marker": "o", "color": "#0072b2", "mfc": "none"},
    (2, 0): {"label": "Macro sends 2", "marker": "x", "color": "#d55e00"},
}


def write_structure(folder: Path) -> None:
    """Write figures and a CSV of each state's optimal action, and whether theory says to idle."""
    policy = solve("tiny", "pia").policy
    idle = idle_region(policy)
    schedules = action_to_schedule("tiny", policy.table.ravel()).reshape(*idle.shape, -1)
    cells = ((*state, *schedules[state], idle[state]) for state in np.ndindex(idle.shape))
    rows = [dict(zip(_COLUMNS, each, strict=True)) for each in cells]
    figures = figure_files(_whole_space(schedules))
    for fixed in range(len(_QUEUES)):
        figures |= figure_files(_slice(schedules, fixed), f"_{_COLUMNS[fixed]}")
    write_files(folder / "structure", rows, figures)


def _slice(schedules: Array, fixed: int) -> Figure:
    axis = paper_panel(height=3.3)
    xlabel, ylabel = (f"{name} (requests)" for name in _QUEUES if name != _QUEUES[fixed])
    axis.set(xlabel=xlabel, ylabel=ylabel)
    _mark_states(axis, schedules.take(_SLICES[fixed], fixed))
    panel_legend(axis, axis.lines, above=True)
    title = f"{_QUEUES[fixed]}, at length {_SLICES[fixed]}"
    axis.get_legend().set_title(title, {"size": TEXT_SIZE})
    return axis.figure


def _whole_space(schedules: Array) -> Figure:
    flat = paper_panel(height=3.2)
    flat.set_axis_off()
    # The automatic layout would cut off the labels of three-dimensional axes.
    axis = flat.figure.add_axes((0.1, 0.03, 0.88, 0.9), projection="3d", facecolor="none")
    for side, name in zip((axis.xaxis, axis.yaxis, axis.zaxis), _QUEUES, strict=True):
        side.set_label_text(f"{name}\n(requests)", size=TEXT_SIZE)
        side.set_tick_params(labelsize=TEXT_SIZE, pad=-1)
    axis.view_init(18, -140)
    axis.set_box_aspect(None, zoom=0.86)
    _mark_states(axis, schedules)
    panel_legend(flat, axis.lines, above=True)
    # The idle region is the subject of this figure, so it stands out from the many other states.
    idle, *others = axis.lines
    idle.set(ms=5, zorder=3)
    for line in others:
        line.set(ms=2.5, mew=0.4)
    return flat.figure


def _mark_states(axis: Any, schedules: Array) -> None:
    for schedule, style in _STYLES.items():
        axis.plot(*np.nonzero((schedules == schedule).all(axis=-1)), ls="", ms=6, **style)
