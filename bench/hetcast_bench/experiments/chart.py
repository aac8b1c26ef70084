"""Plotting one metric of a parameter sweep against one parameter, with a line for each policy."""

import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from hetcast_baselines.internal import (
    DASHES,
    ON_TOP,
    Result,
    Style,
    draw_results,
    label,
    make_logarithmic,
    named_lines,
    panel_legend,
    paper_panel,
    policy_styles,
)
from hetcast_bench.experiments.averages import Averages, in_words, metric_of
from hetcast_bench.experiments.grid import point_text, points_of, text_of
from hetcast_gym import InputError

_KEYS = {
    "zipf": "Zipf exponent",
    "weight": "Weight of power in the cost",
    "users": "Number of users",
    "cells": "Number of small cells",
    "contents": "Number of contents",
    "cache_size": "Cache size (contents)",
    "queue_limit": "Queue limit (requests)",
    "radius": "Cell radius (m)",
    "user_rate": "Requests per user and slot",
    "received_dbm": "Received power (dBm)",
    "churn.mean_on": "Mean time that a content is on (slots)",
    "churn.mean_off": "Mean time that a content is off (slots)",
    "shifting.mean_slots": "Mean time between shifts (slots)",
}
_WIDE_RANGE = 50  # An axis is logarithmic if its positive values span more than this factor.
_MOST_TICKS = 6
_AXIS_CHARACTERS = 42  # About this many fit side by side under a panel.
_HEIGHT = 2.4  # The height of a new panel without its legend, in inches.


def draw(
    found: Averages, axis: Any = None, xlabel: str | None = None, ylabel: str | None = None
) -> Any:
    """Plot a metric against the last varied parameter, on `axis` or a new panel, and return it.

    Each combination of the other parameters has its own lines, which differ in their dashes.
    """
    *others, x = found.grid
    points = points_of({key: found.grid[key] for key in others})
    if len(points) > len(DASHES):
        example = point_text({others[0]: points[0][others[0]]})
        raise InputError(
            f"One panel can show {len(DASHES)} lines for each policy, not {len(points)}. Choose "
            f"one value of a key, as in plot(..., {example})."
        )
    cases = {label(point_text(case)): DASHES[k] for k, case in enumerate(points) if case}
    is_new = axis is None
    axis = paper_panel() if is_new else axis
    scale = metric_of(found.column).scale
    means = [scale * each.mean for own in found.by_policy.values() for each in own]
    # A wide interval must not take the axis to impossible values, such as a negative power.
    floor = np.nanmin([0, axis.dataLim.y0, *means])
    _draw_lines(axis, found, _places(axis, found.grid[x]), cases, is_new)
    axis.dataLim.y0 = max(axis.dataLim.y0, floor)
    axis.autoscale_view()
    if 0 < _WIDE_RANGE * axis.dataLim.y0 < axis.dataLim.y1:
        make_logarithmic(axis, "y")
    unit = f" ({found.power_unit})" * (x.rpartition(".")[2] == "power")
    axis.set_xlabel(_KEYS.get(x, label(in_words(x)) + unit) if xlabel is None else xlabel)
    axis.set_ylabel(found.words if ylabel is None else ylabel)
    axis.grid(alpha=0.25)
    if is_new:
        legend = axis.get_legend().get_window_extent()
        axis.figure.set_figheight(_HEIGHT + legend.height / axis.figure.dpi)
    return axis


def _places(axis: Any, values: list[Any]) -> list[float]:
    """Set up the x-axis for a parameter's values, and return the x-coordinate of each."""
    if not all(type(value) in (int, float) for value in values):
        width = max(_AXIS_CHARACTERS // len(values), len("False"))
        axis.set_xticks(range(len(values)), [label(text_of(value), width) for value in values])
        axis.set_xlim(-0.3, len(values) - 0.7)
        return list(range(len(values)))
    if 0 < _WIDE_RANGE * min(values) < max(values):
        make_logarithmic(axis, "x")
    elif len(values) <= _MOST_TICKS and np.allclose(np.diff(sorted(values), 2), 0):
        axis.set_xticks(values)
    else:
        are_whole = all(isinstance(value, int) for value in values)
        axis.locator_params("x", nbins=_MOST_TICKS, integer=are_whole)
    return values


def _draw_lines(
    axis: Any, found: Averages, places: list[float], cases: dict[str, Any], is_new: bool
) -> None:
    """Draw a line for each policy and each setting of the other parameters, and add a legend.

    If the axes are new, the legend goes above them, so that it covers nothing.
    """
    styles, scale = list(policy_styles(found.by_policy).values()), metric_of(found.column).scale
    looks = [(style["marker"], style["mfc"] == "white") for style in styles]
    for k, style in enumerate(styles if cases else ()):
        # Without their own dashes, two policies with one marker would look alike in greyscale.
        if repeats := looks[:k].count(looks[k]):
            fill = ("left", "bottom", "right", "top")[repeats % 4]
            style |= {"fillstyle": fill, "mfc": style["color"], "markerfacecoloralt": "white"}
    if name := found.reference_name:
        # A line needs two points, so a single one gets a marker.
        styles.append(ON_TOP | {"label": name} | ({} if places[1:] else {"marker": "_", "ms": 14}))
    keys: list[Style] = [each | {"ls": "" if "marker" in each else "-", "ms": 5} for each in styles]
    keys += [{"color": "0.55", "lw": 1.8, "ls": ls, "label": case} for case, ls in cases.items()]
    labels = set()
    for style, estimates in zip(styles, [*found.by_policy.values(), found.reference], strict=False):
        lines = [style | {"ls": ls, "label": f"{style['label']}, {c}"} for c, ls in cases.items()]
        labels |= {line["label"] for line in lines}
        for k, line in enumerate(lines or [style]):
            results = [
                Result(x, scale * e.mean, 0, scale * (e.half_width or 0), e.drops, e.unsettled)
                for x, e in zip(places, estimates[k * len(places) :], strict=False)
            ]
            if estimates is found.reference:
                heights = [math.nan if each.drops else each.y for each in sorted(results)]
                axis.plot(sorted(places), heights, **line)
            else:
                draw_results(axis, results, line)
    # With cases, the legend explains markers and dashes apart, and not each of their pairs.
    explained = [Line2D([], [], **key) for key in keys if cases]
    others = [line for line in named_lines(axis) if line.get_label() not in labels]
    panel_legend(axis, [*explained, *others], above=is_new)
