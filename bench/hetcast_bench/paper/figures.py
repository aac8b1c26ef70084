"""Drawing the paper's figure of the optimal action in each state of the three-queue network."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hetcast_baselines import TablePolicy
from hetcast_bench.report import plotting
from hetcast_gym import action_to_schedule

_QUEUES = "Q(0,1)", "Q(0,2)", "Q(1,1)"
_SLICES = 0, 5, 1  # Each 2D panel fixes one of the three queues at this length, as in the paper.


def draw_structure(policy: TablePolicy, path: Path) -> None:
    schedules = action_to_schedule(policy.scenario, policy.table.ravel())
    actions = [tuple(schedule) for schedule in schedules.tolist()]
    colours = plotting.action_colours(actions)
    figure = Figure(figsize=(15, 4.4), layout="constrained")
    whole = figure.add_subplot(1, 4, 1, projection="3d")
    points = np.indices(policy.table.shape).reshape(3, -1)
    shades = [colours[action] if any(action) else "#333333" for action in actions]
    sizes = [9 if any(action) else 40 for action in actions]
    whole.scatter(*points, c=shades, s=sizes, depthshade=False, linewidths=0)
    whole.set(xlabel=_QUEUES[0], ylabel=_QUEUES[1], zlabel=_QUEUES[2])
    whole.set_title("Whole space (idle in black)")
    whole.view_init(18, -140)
    whole.set_box_aspect(None, zoom=0.88)
    cube = schedules.reshape(*policy.table.shape, -1)
    for fixed, length in enumerate(_SLICES):
        axis = figure.add_subplot(1, 4, fixed + 2)
        others = [name for name in _QUEUES if name != _QUEUES[fixed]]
        plotting.draw_map(axis, cube.take(length, fixed).swapaxes(0, 1), colours, others)
        axis.set_title(f"{_QUEUES[fixed]} = {length}")
    plotting.action_legend(figure, colours)
    plotting.save(figure, path)
