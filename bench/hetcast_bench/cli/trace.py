"""The `hetcast trace` subcommand."""

import sys
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hetcast_bench as bench
from hetcast_bench.cli.console import Folder, Json, show, warn, working
from hetcast_gym.support import printable

_COLUMN_HELP = "Give its name, or its position counting from 1."
_NETWORK = bench.LogNetwork


def trace(
    context: Context,
    log: Annotated[
        Path, Argument(help="A request log: text, JSON lines, Parquet or oracleGeneral.")
    ],
    out: Folder,
    slot_seconds: Annotated[
        float | None,
        Option(help="The slot length. By default, a slot has about ten kept requests."),
    ] = None,
    contents: Annotated[
        int, Option(help="How many of the most popular contents to keep.")
    ] = _NETWORK.contents,
    coverage: Annotated[
        float | None,
        Option(help="Instead of --contents, keep enough to cover this share of the requests."),
    ] = None,
    cells: Annotated[
        int | None,
        Option(help="The number of small cells. Default: 2, or up to 16 from a cell column."),
    ] = None,
    cache_size: Annotated[
        int | None,
        Option(
            help="Contents per cache. Default: half of all contents or, if caches change, "
            "a twentieth (2 at least, if that is no more than half)."
        ),
    ] = None,
    fetch_cost: Annotated[
        float | None, Option(help="Let caches change, at this cost for each swap.")
    ] = None,
    macro_power: Annotated[
        float, Option(help="The power of one macro station send.")
    ] = _NETWORK.macro_power,
    cell_power: Annotated[
        float, Option(help="The power of one small cell send.")
    ] = _NETWORK.cell_power,
    weight: Annotated[
        float, Option(help="The price of power, in units of delay.")
    ] = _NETWORK.weight,
    queue_limit: Annotated[
        int | None, Option(help="The most requests that a queue holds. Default: set from the load.")
    ] = None,
    train_share: Annotated[
        float, Option(help="The share of the log, from its start, used for fitting and training.")
    ] = _NETWORK.train_share,
    time_column: Annotated[
        str | None, Option(help=f"The column of times. {_COLUMN_HELP} Join two columns with +.")
    ] = None,
    content_column: Annotated[
        str | None, Option(help=f"The column of content ids. {_COLUMN_HELP}")
    ] = None,
    user_column: Annotated[
        str | None, Option(help=f"The column of user ids, or none. {_COLUMN_HELP}")
    ] = None,
    cell_column: Annotated[
        str | None, Option(help=f"The column of cell ids, or none. {_COLUMN_HELP}")
    ] = None,
    count_column: Annotated[
        str | None, Option(help=f"The column of request counts, or none. {_COLUMN_HELP}")
    ] = None,
    delimiter: Annotated[
        str | None,
        Option(help="comma, tab, semicolon, pipe, space, :: or clf (Common Log Format)."),
    ] = None,
    time_format: Annotated[
        str | None, Option(help="seconds, milliseconds, iso, day-first, filetime, or a pattern.")
    ] = None,
    encoding: Annotated[
        str | None,
        Option(help="The text encoding, such as cp1251. Default: detected from the file."),
    ] = None,
    member: Annotated[str | None, Option(help="The file to read, in a zip or tar file.")] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace files in --out that you have edited.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Turn a request log into two scenarios: a replay of it, and a model fitted to it."""
    with working():
        network, log_format = _filled(bench.LogNetwork, context), _filled(bench.LogFormat, context)
        result = vars(bench.convert_log(log, out, network, log_format, overwrite=overwrite)).copy()
    for warning in result["warnings"] if as_json else result.pop("warnings"):
        warn(warning)
    for row in result["skipped_rows"] if as_json else result.pop("skipped_rows"):
        print(printable("skipped line {line}: {problem}: {text}".format(**row)), file=sys.stderr)
    show(result | {"replay": str(out / "replay.toml"), "fitted": str(out / "fitted.toml")}, as_json)


def _filled(record: type, context: Context) -> Any:
    """Build the dataclass `record` from the command's options that are named like its fields."""
    return record(**{field.name: context.params[field.name] for field in fields(record)})
