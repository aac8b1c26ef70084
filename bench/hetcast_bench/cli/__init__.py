"""The `hetcast` command."""

from hetcast_bench.cli.commands import app

__all__ = ["app"]
