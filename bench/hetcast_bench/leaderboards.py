"""The public function `leaderboard`, and the `Leaderboard` class that holds its results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import PROTOCOL, Told, checked_simulation
from hetcast_bench.board.entries.learners import prepared
from hetcast_bench.board.entries.registry import agent_entry
from hetcast_bench.board.results.ladder import LadderRow, ladder_rows
from hetcast_bench.board.results.ranks import RANKINGS
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.results.suite import SuiteRow, suite_rows
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.planning import (
    Entries,
    by_name,
    chosen_baselines,
    chosen_rungs,
    named_scenarios,
    planned_rows,
    require_counts,
    require_policies,
)
from hetcast_bench.board.running.rules import rules_of
from hetcast_bench.board.running.runner import run_board
from hetcast_bench.learning.task import BUDGET
from hetcast_bench.report import tables
from hetcast_bench.report.ladder import ladder_sections
from hetcast_bench.report.latex import latex_file
from hetcast_bench.report.markdown import as_markdown
from hetcast_bench.report.terminal import print_section
from hetcast_gym import SUITE, InputError, __version__
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import (
    PathLike,
    choices,
    claimed,
    csv_text,
    json_text,
    keep_earlier,
    quoted,
    read_json,
    replacing_all,
)


class _Default(str):
    """Marks the default scenario name, to tell it from the same name passed explicitly."""


_SMALL = _Default("small")


@dataclass(frozen=True)
class Leaderboard:
    """The ranked results that `leaderboard` returns.

    Attributes:
        rows: One row for each policy on each scenario, best first within a scenario.
        protocol: The scoring rules that were used, such as their version and the simulation
            lengths.
        suite: With `suite=True`, one summary for each policy over the 12 networks of the suite.
        ladder: With a `ladder`, one summary for each policy, with its `gaps` by rung and its
            `score`.
    """

    rows: list[Row]
    protocol: dict[str, Any]
    suite: list[SuiteRow] = field(default_factory=list)
    ladder: list[LadderRow] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return the protocol, the rows and any summaries as JSON-compatible data."""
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
            ladder = [
                LadderRow(**row | {"told": Told(row["told"])}) for row in document.get("ladder", [])
            ]
            return cls(rows, dict(document["protocol"]), suite, ladder)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged: {error}") from None

    def show(self) -> None:
        """Print the tables, with only a summary for the networks of a suite or a ladder."""
        for section in self._sections(in_full=False):
            print_section(section)

    def _sections(self, *, in_full: bool) -> list[tables.Section]:
        sections = (
            [tables.suite_section(self.suite, self.protocol, self.rows)] if self.suite else []
        )
        sections += ladder_sections(self.ladder, self.rows, self.protocol) if self.ladder else []
        return sections + [
            tables.scenario_section(rows, seeds=in_full)
            for name, rows in tables.by_scenario(self.rows).items()
            if in_full or not (self.ladder or (self.suite and name in SUITE))
        ]

    def save(self, out: PathLike) -> None:
        """Write leaderboard.json, .csv, .md, .tex and .html into the folder `out`.

        If the folder holds a board with a row that this one lacks or changes, that board is first
        copied to `earlier/1`, `earlier/2` and so on.
        """
        from hetcast_bench.report.page import as_html

        sections = self._sections(in_full=True)
        texts = {
            "json": json_text(self.to_dict()),
            "csv": csv_text(tables.flat_rows(self.rows)),
            "md": as_markdown(sections, tables.protocol_line(self.protocol)),
            "tex": latex_file(sections),
            "html": as_html(self.rows, self.suite, self.protocol, self.ladder),
        }
        paths = [Path(out) / f"leaderboard.{kind}" for kind in texts]
        if not self._has_every_row_of(paths[0]):
            keep_earlier(paths)
        # Replace all the files or none, so that a full disk leaves the previous board intact.
        with replacing_all(paths) as scratches:
            for scratch, text in zip(scratches, texts.values(), strict=True):
                scratch.write_bytes(text.encode())

    def _has_every_row_of(self, file: Path) -> bool:
        try:
            earlier = Leaderboard.load(file)
        except InputError:  # A board that this release cannot read may still be of use.
            return False
        ours = set(map(_result_of, self.rows))
        return all(_result_of(row) in ours for row in earlier.rows if row.error is None)


def _result_of(row: Row) -> str:
    """Return what a row measured, without its rank and its timings, which a repeat may change."""
    by_seed = [(seed["average_cost"], seed.get("regret")) for seed in row.seeds]
    return repr((row.scenario, row.policy, row.average_cost, row.training_steps, by_seed))


def leaderboard(
    scenarios: Sequence[ScenarioLike] | ScenarioLike | None = _SMALL,
    out: PathLike = "results",
    *,
    policies: Mapping[str, Any] | Iterable[Any] = (),
    agents: Sequence[str] = (),
    seeds: int | None = 1,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    simulation: Simulation | None = None,
    official: bool = False,
    suite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    track: str = "final",
    learners: Mapping[str, Any] | Iterable[Any] = (),
    steps: int | None = None,
    baselines: Sequence[str] | str | None = None,
    cache: bool = True,
    ladder: str | None = None,
    resume: bool = False,
) -> Leaderboard:
    """Rank the baselines, your policies and trained agents, and save the board.

    Args:
        scenarios: One scenario, or a list of them. With a `ladder`, the rungs to run, or None for
            all.
        out: The folder to write. Finished jobs and the agents' runs are saved there too.
            A board that is already there is kept in `earlier/`, unless the new one has all its
            rows.
        policies: Policies in any form that `load_policy` takes, as a list or a dict by name. A
            policy that fails gets a row with the error. If a dict's value is a list, those policies
            form one row, in which each counts as a training seed.
        agents: The names of agents to train.
        seeds: The number of training seeds for each agent and learner, or None for the number that
            the official protocol uses.
        settings: Changes to the agents' settings, keyed by agent name.
        simulation: The number, length and seed of the simulated runs, if not the protocol's
            defaults.
        official: Use the track's official scenarios, agents and number of seeds.
        suite: Rank over the suite of 12 generated networks, in place of `scenarios`. With
            `official`, the suite is added to the official scenarios, but agents are not trained on
            it.
        workers: The number of local processes. The default is one per core.
        scheduler: The address of a Dask scheduler to run the jobs on.
        track: "final" ranks finished policies by cost, and "learning" ranks learners by regret.
            "team" ranks by cost, but only teams whose stations see just their own queues.
        learners: Functions from a `Task` to a policy, or strings `FILE.py:NAME`, as a list or a
            dict by name. Each learner is run once for each seed.
        steps: The step budget of each `Task`. The default is 100,000, or 1,000,000 on a ladder.
        baselines: The names of the baselines to show, or "none". The default is every baseline that
            suits the scenario.
        cache: Whether to reuse and save baseline results and reference costs in the user's cache
            folder.
        ladder: "size" or "horizon", to run that list of ever harder networks (rungs). The step
            budget is then enforced. An agent skips the rungs that it does not support.
        resume: Reuse the saved results of your own entries in `out`, as after an interruption. By
            default they run again, since their code or data may have changed.

    Raises:
        InputError: Before any work, if a name or a setting is wrong.
        RuntimeError: If workers or the scheduler are lost, or another process is using `out`.
            Finished jobs and the previous board are kept, as they are after an `OSError` from a
            full disk.
    """
    simulation, settings = checked_simulation(simulation), settings or {}
    rules = rules_of(track, ladder)
    agents = [agents] if isinstance(agents, str) else list(dict.fromkeys(agents))
    if ladder and suite:
        raise InputError("A ladder and the suite each have their own networks: choose one.")
    if official:
        scenarios, agents, seeds = rules.scenarios, list(rules.agents), None
    elif ladder and (scenarios is None or scenarios is _SMALL):
        scenarios = rules.scenarios
    if suite:
        scenarios = [*rules.scenarios, *SUITE] if official else list(SUITE)
    require_counts(seeds=seeds, workers=workers, steps=steps)
    for name in settings:
        if name not in agents:
            raise InputError(
                f"Settings were given for {quoted(name)}, which is not trained on this board. "
                f"{choices(name, agents)}"
            )
    loaded = chosen_rungs(ladder, scenarios) if ladder else named_scenarios(scenarios)
    for name in agents if ladder and not official else ():
        if not any(map(agent_entry(name).suits, loaded.values())):
            raise InputError(
                f"{name} fits none of these rungs: it needs joint actions, or few enough states "
                "for a table, as on the horizon ladder."
            )
    usual_budget = rules.enforced_budget or BUDGET
    budget = steps or usual_budget
    entries = Entries(
        track,
        simulation,
        by_name(policies),
        {name: prepared(learner) for name, learner in by_name(learners).items()},
        {name: name for name in agents},
        settings,
        seeds,
        budget,
        official,
        chosen_baselines(baselines),
        ladder,
    )
    require_policies(entries.policies)
    planned = {label: planned_rows(scenario, entries) for label, scenario in loaded.items()}
    usual = simulation == Simulation() and budget == usual_budget
    protocol = {
        "version": PROTOCOL if usual else "custom",
        **asdict(simulation),
        "hetcast": __version__,
    }
    if track != "final" or entries.learners or ladder:
        protocol |= {"track": track, "steps": budget} | ({"ladder": ladder} if ladder else {})
    if not any(planned.values()):
        raise InputError("With no baselines, a board needs a policy, a learner or an agent.")
    out, kept = Path(out).absolute(), DiskCache.from_environment() if cache else DiskCache()
    with claimed(out, "making a leaderboard", subfolder="jobs"):
        found = run_board(planned, out, kept, workers, scheduler, resume)
        rows = [row for unranked in found.values() for row in RANKINGS[track](unranked)]
        scores = ladder_rows(rows, ladder, budget) if ladder else []
        board = Leaderboard(rows, protocol, suite_rows(rows) if suite else [], scores)
        board.save(out)
    return board
