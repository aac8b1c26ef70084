"""The `hetcast` command's start. Nothing slow is imported before Ctrl-C is taken care of."""

import os
import signal
import sys


def _leave(*_: object) -> None:
    # Not by an exception: one raised inside a library's import can come out as anything.
    print("Interrupted.", file=sys.stderr, flush=True)
    os._exit(130)


def main() -> None:
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    from hetcast_bench.cli import app

    signal.signal(signal.SIGINT, usual)
    app(prog_name="hetcast")


if __name__ == "__main__":
    main()
