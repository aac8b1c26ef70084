"""Progress reports for long work, on stderr. `HETCAST_PROGRESS=0` turns them off."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hetcast_gym.support.errors import printable

# Work that ends within this time shows no progress.
_QUIET_SECONDS = 1.5
_SECONDS_BETWEEN_LINES = 10.0
_bars: Any = None  # Nested progress bars share this one `rich` display.


def _is_shown() -> bool:
    return os.environ.get("HETCAST_PROGRESS") != "0" and sys.stderr is not None


def say(line: str) -> None:
    if _is_shown():
        print(line, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(name: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function `report(done, note="")` that shows how much of the work is done.

    It draws a bar on a terminal, and otherwise prints an occasional line.
    """
    global _bars
    due = time.monotonic() + _QUIET_SECONDS
    bar = None

    def report(done: float, note: str = "") -> None:
        nonlocal due, bar
        if time.monotonic() < due or not _is_shown():
            return
        label = printable(f"{name}: {done:,.0f}{f' of {total:,.0f}' if total else ''}  {note}")
        if sys.stderr.isatty() and threading.current_thread() is threading.main_thread():
            bar = _display().add_task(label, total=total) if bar is None else bar
            _display().update(bar, completed=done, description=label)
            due = time.monotonic() + 0.1
        else:
            print(label.rstrip(), file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    try:
        yield report
    finally:
        if bar is not None:
            _bars.remove_task(bar)
            if not _bars.tasks:
                _bars.stop()
                _bars = None


def _display() -> Any:
    global _bars
    if _bars is None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
        console = Console(stderr=True)
        _bars = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        _bars.start()
    return _bars
