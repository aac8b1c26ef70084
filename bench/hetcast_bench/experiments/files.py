"""Writing an experiment's results as CSV, with its figure and its LaTeX table."""

from collections.abc import Sequence
from csv import DictReader
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hetcast_bench.report.latex import latex_file
from hetcast_bench.report.plotting import figure_bytes
from hetcast_bench.report.tables import Section
from hetcast_gym.support import csv_text, keep_earlier, replacing_all

# With a row's first column, these say what it measured. The others may differ in a repeat.
_MEASURED = "policy", "average_cost", "mean_wait", "delay"


def write_files(
    stem: Path, rows: Sequence[dict[str, Any]], figure: Figure, table: Section | None = None
) -> None:
    """Write `stem` plus .csv, .png, .pdf and, for a `table`, .tex: either all of them, or none.

    Earlier files are kept if they have a result that these lack.
    """
    contents = {"csv": csv_text(rows).encode()}
    contents |= {kind: figure_bytes(figure, kind) for kind in ("png", "pdf")}
    contents |= {"tex": latex_file([table]).encode()} if table else {}
    paths = [stem.with_suffix(f".{kind}") for kind in contents]
    if paths[0].is_file() and _results_in(paths[0].read_bytes()) - _results_in(contents["csv"]):
        keep_earlier(paths)
    with replacing_all(paths) as scratches:
        for scratch, content in zip(scratches, contents.values(), strict=True):
            scratch.write_bytes(content)


def _results_in(csv: bytes) -> set[tuple[Any, ...]]:
    rows = DictReader(csv.decode(errors="replace").splitlines())
    return {(str(next(iter(row.items()))), *map(row.get, _MEASURED)) for row in rows}
