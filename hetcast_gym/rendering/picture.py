"""Drawing a frame as an image: a map of what each station sends, beside the queue matrix.

Positions and sizes are in pixels, and are heuristic.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hetcast_gym.model.network import Network
from hetcast_gym.rendering.frame import Frame, station_name
from hetcast_gym.rendering.places import Places, places_of
from hetcast_gym.scenario import Scenario
from hetcast_gym.support import printable

_SIZE = (1120, 480)  # Video encoders need a width and height that are multiples of 16.
_INK, _FAINT, _PAPER, _EMPTY = "#1c2733", "#8492a0", "#ffffff", "#eef2f6"
_SENDING, _COVERED, _CLASH = "#d95f02", "#fde3c8", "#7b3294"
_HELD, _FETCHED, _EVICTED = "#1c2733", "#00a651", "#e0218a"
# These are the RGB colours of an empty queue and of the longest queue.
_SHORT, _LONG = np.array([226, 238, 250]), np.array([16, 78, 150])
_MAP_CENTRE, _MAP_RADIUS = (206, 266), 190


class _Box(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int


_GRID = _Box(left=480, top=100, right=1104, bottom=440)  # The queue matrix is drawn here.


@cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


def as_picture(scenario: Scenario, frame: Frame) -> Image.Image:
    image = Image.new("RGB", _SIZE, _PAPER)
    draw = ImageDraw.Draw(image)
    draw.text((16, 30), printable(scenario.name)[:30], _INK, _font(22), "lm")
    draw.text((_GRID.left, 30), frame.summary, _INK, _font(20), "lm")
    _draw_map(draw, scenario.network, places_of(scenario), frame)
    _draw_queues(image, draw, scenario, frame)
    return image


def _draw_map(draw: ImageDraw.ImageDraw, network: Network, places: Places, frame: Frame) -> None:
    sent, factors = frame.sent(network), frame.power_labels

    def disc(x: float, y: float, radius: float, fill: str, sending: bool) -> None:
        box = (x - radius, y - radius, x + radius, y + radius)
        draw.ellipse(box, fill, _SENDING if sending else _FAINT, 3 if sending else 1)

    def station(x: float, y: float, radius: float, n: int) -> None:
        sending = any(sent[n])
        disc(x, y, radius, _SENDING if sending else _PAPER, sending)
        if radius >= 20:
            by_channel = " ".join(f"#{content}" if content else "-" for content in sent[n])
            label = f"{station_name(n)}\n{by_channel if sending else 'idle'}"
            size = min(radius / 2.1, 17, 3.2 * radius / len(by_channel))
            ink = _PAPER if sending else _INK
            draw.multiline_text((x, y), label, ink, _font(max(int(size), 6)), "mm", 2, "center")
        elif radius >= 8:
            ink = _PAPER if sending else _INK
            draw.text((x, y), str(n or "M"), ink, _font(int(1.1 * radius)), "mm")
        if factors and radius >= 10:
            _draw_power_factor(draw, (x, y + radius), factors[n], is_poor[n])

    is_poor = frame.has_poor_channel(network)
    disc(*_MAP_CENTRE, _MAP_RADIUS, _COVERED if any(sent[0]) else _EMPTY, any(sent[0]))
    centres, users = (
        (each * [1, -1] * _MAP_RADIUS + _MAP_CENTRE).tolist()
        for each in (places.stations, places.users)
    )
    for n, (x, y) in enumerate(centres[1:] if places.coverage else [], start=1):
        reach, sending = places.coverage * _MAP_RADIUS, any(sent[n])
        box = (x - reach, y - reach, x + reach, y + reach)
        draw.ellipse(box, _COVERED if sending else None, _SENDING if sending else _FAINT)
    for x, y in users:
        draw.ellipse((x - 1.5, y - 1.5, x + 1.5, y + 1.5), _INK)
    for cells in network.interference:
        for one, other in itertools.combinations(cells, 2):
            draw.line([*centres[one], *centres[other]], _CLASH, 2)
    for n, (x, y) in enumerate(centres):
        station(x, y, _MAP_RADIUS * (places.cell_radius if n else places.macro_radius), n)
    key = ["purple: cells that interfere"] if network.interference else []
    if not network.shared_band:
        key.append("cells have their own band")
    if factors:
        key.append("tags: power factor now, dark if above its mean")
    draw.text((16, 468), "     ".join(key), _FAINT, _font(14), "lm")


def _draw_power_factor(
    draw: ImageDraw.ImageDraw, place: tuple[float, float], label: str, is_poor: bool
) -> None:
    left, top, right, bottom = draw.textbbox(place, label, _font(12), "mm")
    fill, ink = (_INK, _PAPER) if is_poor else (_PAPER, _INK)
    draw.rounded_rectangle((left - 3, top - 3, right + 3, bottom + 3), 4, fill, _FAINT)
    draw.text(place, label, ink, _font(12), "mm")


def _draw_queues(
    image: Image.Image, draw: ImageDraw.ImageDraw, scenario: Scenario, frame: Frame
) -> None:
    exists = scenario.network.queues.exists
    stations, contents = exists.shape
    left, top, right, bottom = _GRID
    width, height = min((right - left) / contents, 130), min((bottom - top) / stations, 90)
    # The top of the colour scale is rounded up to a power of two, so that it rarely changes between
    # frames.
    darkest = min(2 ** int(frame.queues.max() | 7).bit_length(), scenario.network.queue_limit)
    shade = frame.queues / darkest
    colours = np.where(exists[..., None], _SHORT + shade[..., None] * (_LONG - _SHORT), 255)
    size = (round(width * contents), round(height * stations))
    grid = Image.fromarray(colours.astype(np.uint8)).resize(size, Image.Resampling.NEAREST)
    image.paste(grid, (left, top))

    def box(n: int, m: int) -> tuple[float, float, float, float]:
        return left + m * width, top + n * height, left + (m + 1) * width, top + (n + 1) * height

    draw.text((left, top - 34), "requests waiting, by content", _FAINT, _font(14), "lm")
    every = 1 if width >= 24 else 10 ** math.ceil(math.log10(40 / width))
    for m in sorted({1, *range(every, contents + 1, every)}):
        draw.text((left + (m - 0.5) * width, top - 12), f"#{m}", _INK, _font(12), "mm")
    for n in range(0, stations, math.ceil(14 / height)):
        draw.text((left - 8, top + (n + 0.5) * height), station_name(n), _INK, _font(13), "rm")
    if width >= 24 and height >= 14:
        font = _font(int(min(width / 2.2, height / 1.4, 26)))
        for n, m in np.argwhere(exists):
            draw.rectangle(box(n, m), outline=_PAPER)
            centre = (left + (m + 0.5) * width, top + (n + 0.5) * height)
            ink = _PAPER if shade[n, m] > 0.5 else _INK
            draw.text(centre, str(frame.queues[n, m]), ink, font, "mm")
    sent = frame.sent(scenario.network)
    for n, own in enumerate(sent):
        for heard in {*own, *sent[0]}:
            if heard and exists[n, heard - 1]:
                draw.rectangle(box(n, heard - 1), outline=_SENDING, width=3 if width >= 24 else 2)
    key = f"darkest: {darkest} requests     orange: served last slot     "
    if scenario.network.caches_change:
        _draw_caches(draw, scenario.network, frame, box)
        key = f"darkest: {darkest}    orange: served    "
        key += "black bar: cached    green: fetched    pink: evicted"
    else:
        key += "white: not cached"
    draw.text((left, top + size[1] + 20), key, _FAINT, _font(14), "lm")


def _draw_caches(
    draw: ImageDraw.ImageDraw, network: Network, frame: Frame, box: Callable[[int, int], Any]
) -> None:
    """Draw a bar under each cached content, and a taller one under each just fetched or evicted."""

    def bar(n: int, m: int, colour: str, share: float) -> None:
        left, top, right, bottom = box(n, m)
        draw.rectangle(
            (left, bottom - share * (bottom - top), max(right - 1, left), bottom), colour
        )

    for cell, m in np.argwhere(frame.cached(network)[1:]):
        bar(cell + 1, m, _HELD, 0.12)
    for n, (fetched, evicted) in frame.swaps(network).items():
        bar(n, fetched - 1, _FETCHED, 0.25)
        bar(n, evicted - 1, _EVICTED, 0.25)
