"""The entry point of the `hetcast` command.

It installs a Ctrl-C handler before the slow imports, so that interrupting them exits cleanly.
"""

import os
import signal
import sys
from importlib.metadata import version


def _exit_on_interrupt(*_: object) -> None:
    # Exit directly: a library that is being imported may turn an exception into a different error.
    print("Interrupted.", file=sys.stderr, flush=True)
    os._exit(130)


def main() -> None:
    if sys.argv[1:] == ["--version"]:  # Loading the parser would triple the time of this answer.
        print(version("hetcast-gym"))
        return
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit_on_interrupt)
    from hetcast_bench.cli import SUBCOMMANDS, app, loaded_subcommands

    if SUBCOMMANDS.keys() & sys.argv:
        loaded_subcommands()
    signal.signal(signal.SIGINT, usual)
    app(prog_name="hetcast")


if __name__ == "__main__":
    main()
