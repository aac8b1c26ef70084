"""Output and error handling for all subcommands.

The result goes to stdout and all other text to stderr. Expected errors print no traceback.
"""

import errno
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from hetcast_baselines import ConvergenceError
from hetcast_bench.board.entries.entrants import reason
from hetcast_bench.report.formats import percent
from hetcast_bench.report.terminal import print_lines
from hetcast_gym import InputError
from hetcast_gym.support import RunError, printable, quoted

_DISK_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]


class Subcommand(TyperCommand):
    """A subcommand that refuses a repeated --policy or --agent, instead of using the last one."""

    def parse_args(self, context: Any, arguments: list[str]) -> list[str]:
        flags = [argument.partition("=")[0] for argument in arguments]
        for flag in (option.opts[0] for option in self.params if not option.multiple):
            if flag in ("--policy", "--agent") and flags.count(flag) > 1:
                _fail(2, f"error: {self.name} takes one {flag}. Run it once for each.")
        return super().parse_args(context, arguments)


@contextmanager
def working(*, users_code: bool = False) -> Iterator[None]:
    """Turn errors inside the block into a message and an exit code.

    The code is 2 for bad input, 1 for a solver or infrastructure failure, and 130 for Ctrl-C.
    """
    try:
        # Text that a policy prints must not corrupt the JSON output.
        with redirect_stdout(sys.stderr):
            yield
    except KeyboardInterrupt as interrupt:
        _fail(130, f"Interrupted. {_what_is_kept(interrupt)}")
    except ConvergenceError as error:
        _fail(1, f"error: {error}")
    except (Exception, SystemExit) as error:
        is_disk_fault = isinstance(error, OSError) and error.errno in _DISK_FAULTS
        if is_disk_fault or isinstance(error, RunError | MemoryError):
            cause = f"out of memory. {error}" if isinstance(error, MemoryError) else error
            _fail(1, f"error: {cause}\n{_what_is_kept(error)}")
        if isinstance(error, InputError | OSError):
            _fail(2, f"error: {error}")
        if not users_code:
            raise
        _fail(2, f"error: the policy failed: {reason(error)}")


def _what_is_kept(error: BaseException) -> str:
    return " ".join(["Files that were finished are kept.", *getattr(error, "__notes__", [])])


def _fail(code: int, message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    raise typer.Exit(code)


def show(result: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=1))
        return
    result = {key: value for key, value in result.items() if value is not None or key == "gap"}
    width = max(map(len, result))
    for key, value in result.items():
        print_lines(f"{key.replace('_', ' '):{width}}  {_readable(key, value)}")


def warn(text: str | None) -> None:
    if text:
        print(printable(f"warning: {text}"), file=sys.stderr)


def _readable(key: str, value: Any) -> str:
    if key.endswith("drop_rate") or key in ("gap", "macro_share", "cell_share", "served_by_cells"):
        return percent(value, 3) or "-"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {item}" for name, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        shown = ", ".join(_readable(key, item) for item in value[:8])
        return f"{shown}, ..." if len(value) > 8 else shown
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        is_rough = key.endswith(("seconds", "width")) and value < 100
        return f"{value:.{3 if is_rough else 10}g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def pairs(texts: list[str] | None) -> dict[str, str]:
    for text in texts or []:
        if "=" not in text:
            raise InputError(f"--set takes NAME=VALUE, not {quoted(text)}.")
    return dict(text.split("=", 1) for text in texts or [])
