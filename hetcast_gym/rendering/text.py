"""Rendering a frame as text, for the "ansi" mode."""

from hetcast_gym.rendering.frame import Frame, station_name
from hetcast_gym.scenario import Scenario
from hetcast_gym.support import printable

_TEXT_COLUMNS = 20


def as_text(scenario: Scenario, frame: Frame) -> str:
    """Return a table with a row per station, showing what it sent and its queue lengths.

    Contents after the 20th are summed in one column. If caches change, brackets mark the contents
    that a cell holds, and its latest swap ends the row. Under fading, the last column has each
    station's power factor for the coming slot.
    """
    held, swaps = frame.cached(scenario.network), frame.swaps(scenario.network)
    exists = scenario.network.queues.exists
    shown = min(exists.shape[1], _TEXT_COLUMNS)
    rest = ["rest"] if shown < exists.shape[1] else []
    rows = [["", "sent", *(f"#{m + 1}" for m in range(shown)), *rest]]
    for n, (queues, sent) in enumerate(
        zip(frame.queues, frame.sent(scenario.network), strict=True)
    ):
        lengths = [str(queues[m]) if exists[n, m] else "." for m in range(shown)]
        if n and scenario.network.caches_change:
            lengths = [f"[{each}]" if held[n, m] else each for m, each in enumerate(lengths)]
        total = [str(queues[shown:].sum()) if exists[n, shown:].any() else "." for _ in rest]
        by_channel = ",".join(f"#{content}" if content else "-" for content in sent)
        rows.append([station_name(n), by_channel, *lengths, *total])
    if frame.power_labels:
        rows = [
            [*row, last] for row, last in zip(rows, ["power", *frame.power_labels], strict=True)
        ]
    least = len(str(scenario.network.queue_limit))
    widths = [max(least, *map(len, column)) for column in zip(*rows, strict=True)]
    lines = [" ".join(map(str.rjust, row, widths)) for row in rows]
    for n, (fetched, evicted) in swaps.items():
        lines[n + 1] += f"   fetched #{fetched} for #{evicted}"
    return "\n".join([f"{printable(scenario.name)}   {frame.summary}", *lines]) + "\n"
