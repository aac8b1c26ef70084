"""The `Leaderboard` class, which holds ranked results, and prints, saves and loads them."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from hetcast_baselines.internal import Told
from hetcast_bench.board.results.ladder import LadderRow, ladder_rows
from hetcast_bench.board.results.ranks import ranked
from hetcast_bench.board.results.rows import Row, competing_on_regret
from hetcast_bench.board.results.suite import SuiteRow
from hetcast_bench.official import official_protocol, official_rows
from hetcast_bench.report import tables
from hetcast_bench.report.ladder import ladder_sections, paper_table, regret_sections
from hetcast_bench.report.latex import latex_file
from hetcast_bench.report.markdown import as_markdown
from hetcast_bench.report.terminal import print_section
from hetcast_gym import SUITE, InputError
from hetcast_gym.internal import LADDERS
from hetcast_gym.support import (
    PathLike,
    csv_text,
    json_text,
    keep_earlier,
    read_json,
    replacing_all,
)

_OF_LADDERS = "table.tex", "gaps.pdf", "gaps.png", "curves.pdf", "curves.png"


@dataclass(frozen=True)
class Leaderboard:
    """The ranked results that `leaderboard` returns.

    Attributes:
        rows: One row for each policy on each scenario, best first within a scenario.
        protocol: The scoring rules that were used, such as their version and the simulation
            lengths.
        suite: With `suite=True`, one summary for each policy over the 12 networks of the suite.
        ladder: With a `ladder`, one summary for each policy, with its `mean_gap` and its `gaps`
            by rung.
    """

    rows: list[Row]
    protocol: dict[str, Any]
    suite: list[SuiteRow] = field(default_factory=list)
    ladder: list[LadderRow] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return the scoring rules, the results and any summaries as JSON-compatible data."""
        document = {"protocol": self.protocol, "rows": [row.to_dict() for row in self.rows]}
        summaries: dict[str, Any] = {"suite": self.suite, "ladder": self.ladder}
        return document | {key: list(map(asdict, rows)) for key, rows in summaries.items() if rows}

    @classmethod
    def load(cls, path: PathLike) -> "Leaderboard":
        """Read a leaderboard.json of any release, given the file or its folder.

        Raises `InputError` if it is missing or damaged.
        """
        file = Path(path) / "leaderboard.json" if Path(path).is_dir() else Path(path)
        document = read_json(file, ["protocol", "rows"])
        try:
            rows = [Row.from_dict(row) for row in document["rows"]]
            suite = [SuiteRow(**row) for row in document.get("suite", [])]
            protocol, ladder = dict(document["protocol"]), []
            if stored := document.get("ladder"):
                # Boards up to protocol 4 have no mean gap, so it is computed from their rows.
                scores = ladder_rows(rows, protocol["ladder"], protocol["steps"])
                of = {each.policy: each for each in scores}
                ladder = [
                    replace(of[row["policy"]], **row | {"told": Told(row["told"])})
                    for row in stored
                ]
            return cls(rows, protocol, suite, ladder)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged: {error}") from None

    @classmethod
    def official(cls, name: str) -> "Leaderboard":
        """Load a published leaderboard, such as "core", with every seed and learning curve."""
        protocol = official_protocol(name)
        by_rung = official_rows(name, LADDERS[name], protocol["steps"])
        rows = [row for unranked in by_rung.values() for row in ranked(unranked)]
        return cls(rows, protocol, ladder=ladder_rows(rows, name, protocol["steps"]))

    def show(self) -> None:
        """Print the result tables. For a suite or ladder of networks, only a summary is printed."""
        for section in self._sections(in_full=False):
            print_section(section)

    def _sections(self, *, in_full: bool) -> list[tables.Section]:
        sections = (
            [tables.suite_section(self.suite, self.protocol, self.rows)] if self.suite else []
        )
        if self.ladder:
            sections += ladder_sections(self.ladder, self.rows, self.protocol)
            if in_full or competing_on_regret(self.rows):
                sections += regret_sections(self.ladder, self.rows, self.protocol["ladder"])
        return sections + [
            tables.scenario_section(rows, seeds=in_full)
            for name, rows in tables.by_scenario(self.rows).items()
            if in_full or not (self.ladder or (self.suite and name in SUITE))
        ]

    def save(self, out: PathLike) -> None:
        """Write leaderboard.json, .csv, .md, .tex and .html into the folder `out`.

        A ladder also gets table.tex, and the figures gaps and curves as .pdf and .png files.
        If the folder holds a board with a row that this one lacks or changes, that board is first
        copied to `earlier/1`, `earlier/2` and so on.
        """
        from hetcast_bench.report.ladder_chart import ladder_pictures
        from hetcast_bench.report.page import as_html

        sections, files = self._sections(in_full=True), dict[str, bytes]()
        if self.ladder:
            files = ladder_pictures(self.ladder, self.rows, self.protocol)
            files["table.tex"] = paper_table(self.ladder, self.rows, self.protocol).encode()
        texts = {
            "json": json_text(self.to_dict()),
            "csv": csv_text(tables.flat_rows(self.rows)),
            "md": as_markdown(sections, tables.protocol_line(self.protocol)),
            "tex": latex_file(sections, wide=bool(self.ladder)),
            "html": as_html(sections, self.rows, self.suite, self.protocol, files),
        }
        files = {f"leaderboard.{kind}": text.encode() for kind, text in texts.items()} | files
        paths = [Path(out) / name for name in files]
        earlier, outdated = None, list[Path]()
        with suppress(InputError):
            earlier = Leaderboard.load(paths[0])
        if earlier is None or not self._has_every_row_of(earlier):
            if earlier and earlier.ladder:  # Its figures must not pass for this board's.
                outdated = [Path(out) / name for name in _OF_LADDERS if name not in files]
            keep_earlier(paths + outdated)
        # Replace all the files or none, so that a full disk leaves the previous board intact.
        with replacing_all(paths) as scratches:
            for scratch, content in zip(scratches, files.values(), strict=True):
                scratch.write_bytes(content)
        for path in outdated:
            path.unlink(missing_ok=True)

    def _has_every_row_of(self, earlier: "Leaderboard") -> bool:
        ours = set(map(_result_of, self.rows))
        scored = (r for r in earlier.rows if not r.error or any("error" not in s for s in r.seeds))
        return all(_result_of(row) in ours for row in scored)


def _result_of(row: Row) -> str:
    """Return a string that identifies a result. It omits rank and timings, which vary on reruns."""
    by_seed = [(seed["average_cost"], seed.get("regret")) for seed in row.seeds]
    return repr((row.scenario, row.policy, row.average_cost, row.training_steps, by_seed))
