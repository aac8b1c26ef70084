"""The paper's figure of the optimal action in each state of the three-queue network."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hetcast_baselines import idle_region, solve
from hetcast_bench.report import plotting
from hetcast_bench.report.action_maps import colour_actions, draw_map
from hetcast_gym import action_to_schedule
from hetcast_gym.support import Array, write_csv

_COLUMNS = "Q01", "Q02", "Q11", "u0", "u1", "idle_region"
_QUEUES = "Q(0,1)", "Q(0,2)", "Q(1,1)"
_SLICES = 0, 5, 1  # Each 2D panel fixes one of the three queues at this length, as in the paper.


def write_structure(folder: Path) -> None:
    """Write the figure, and a CSV row for each state, with its schedule and `idle_region`."""
    policy = solve("tiny", "pia").policy
    idle = idle_region(policy)
    schedules = action_to_schedule("tiny", policy.table.ravel()).reshape(*idle.shape, -1)
    rows = ((*state, *schedules[state], idle[state]) for state in np.ndindex(idle.shape))
    write_csv(folder / "structure.csv", [dict(zip(_COLUMNS, row, strict=True)) for row in rows])
    plotting.save(_figure(schedules), folder / "structure.png")


def _figure(schedules: Array) -> Figure:
    figure = Figure(figsize=(15, 4.4), layout="constrained")
    colours = colour_actions(figure, schedules, None)
    states = list(np.ndindex(schedules.shape[:-1]))
    actions = [tuple(schedules[state]) for state in states]
    shades = [colours[action] if any(action) else "#333333" for action in actions]
    sizes = [9 if any(action) else 40 for action in actions]
    whole = figure.add_subplot(1, 4, 1, projection="3d")
    whole.scatter(*np.transpose(states), c=shades, s=sizes, depthshade=False, linewidths=0)
    whole.set(xlabel=_QUEUES[0], ylabel=_QUEUES[1], zlabel=_QUEUES[2])
    whole.set_title("Whole space (idle in black)")
    whole.view_init(18, -140)
    whole.set_box_aspect(None, zoom=0.8)
    for fixed, length in enumerate(_SLICES):
        axis = figure.add_subplot(1, 4, fixed + 2, title=f"{_QUEUES[fixed]} = {length}")
        others = [name for name in _QUEUES if name != _QUEUES[fixed]]
        draw_map(axis, schedules.take(length, fixed).swapaxes(0, 1), colours, others)
    return figure
