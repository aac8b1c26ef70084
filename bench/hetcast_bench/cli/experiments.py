"""The subcommands `hardness`, `explain`, `frontier` and `compare`."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hetcast_baselines as baselines
import hetcast_bench as bench
from hetcast_baselines.internal import checked_budget
from hetcast_bench.cli.console import Folder, Json, show, working
from hetcast_bench.cli.options import (
    POLICY_HELP,
    USUAL_RUNS,
    BurnIn,
    NoCache,
    Policy,
    Resume,
    Runs,
    Scenario,
    Scheduler,
    Seed,
    Slots,
    Waits,
    Workers,
)
from hetcast_bench.experiments.outputs import as_section
from hetcast_bench.report import formats, tables
from hetcast_bench.report.terminal import print_section
from hetcast_gym import InputError
from hetcast_gym.support import csv_text, keep_earlier, printable, replacing_all

_SHOWN_PARTS = 8


def hardness(scenario: Scenario, as_json: Json = False) -> None:
    """Measure how hard a network is to learn. It must be small enough to solve exactly."""
    with working():
        found = baselines.hardness(scenario)
    show(_finite(asdict(found)) if as_json else asdict(found), as_json)


def explain(
    scenario: Scenario,
    policy: Policy,
    runs: Runs = USUAL_RUNS.runs,
    slots: Slots = USUAL_RUNS.slots,
    burn_in: BurnIn = USUAL_RUNS.burn_in,
    seed: Seed = USUAL_RUNS.seed,
    as_json: Json = False,
) -> None:
    """Break a policy's excess cost down into its causes.

    On a solvable network the causes are suboptimal actions. On a larger network, the difference
    from the index policy is split by cost term, by station and by content.
    """
    with working(users_code=":" in policy):
        found = bench.explain(scenario, policy, baselines.Simulation(runs, slots, burn_in, seed))
    if as_json:
        show({"policy": policy, "gap": found.gap, **asdict(found)}, as_json)
    else:
        print(found.shortened(_SHOWN_PARTS))


def frontier(
    scenario: Scenario,
    budget: Annotated[
        list[float] | None,
        Option(
            "--budget",
            "--power-budget",
            metavar="POWER",
            help="Also give the least delay at this power. Repeatable.",
        ),
    ] = None,
    out: Folder = Path("results"),
    as_json: Json = False,
) -> None:
    """Find the least average delay at each average power.

    The results are written to frontier.csv, .png and .pdf.
    """
    from hetcast_bench.report.plotting import write_figure

    with working():
        budgets = [checked_budget(each) for each in budget or []]
        found = baselines.frontier(scenario)
        least = {f"{each:.12g}": found.least_delay(each) for each in budgets}
        points = [
            _finite(
                {name: getattr(point, name) for name in ("power", "delay", "drop_rate", "weight")}
            )
            for point in found.points
        ]
        if not found.exact:
            for point in points:
                point["least_delay"] = found.delay_and_drop_rate(point["power"])[0]
        figure = found.plot().figure
        paths = [out / f"frontier.{kind}" for kind in ("csv", "png", "pdf")]
        table = csv_text(points).encode()
        if paths[0].is_file() and paths[0].read_bytes() != table:
            keep_earlier(paths)
        with replacing_all(paths) as files:
            files[0].write_bytes(table)
            write_figure(figure, files[1], "png")
            write_figure(figure, files[2], "pdf")
        stop = found.objection_at(0)
    note = stop and f"The least delay at {stop}."
    if as_json:
        show({"exact": found.exact, "points": points, "least_delay": least, "note": note}, as_json)
        return
    section = _frontier_section(points, found.exact, least)
    print_section(replace(section, notes=[*section.notes, *filter(None, [note])]))
    print(printable(f"The plot is in {out / 'frontier.png'}, next to PDF and CSV files."))


def _frontier_section(
    points: list[dict[str, Any]], exact: bool, least: dict[str, float]
) -> tables.Section:
    lines = [
        {
            "power": formats.number(point["power"]),
            "delay": formats.number(point["delay"]),
            "at least": formats.number(point.get("least_delay")),
            "drops": formats.percent(point["drop_rate"]),
            "weight": "" if point["weight"] is None else f"{point['weight']:.4g}",
        }
        for point in points
    ]
    caption = (
        "These are the main corner points of the exact curve."
        if exact
        else "The index policy reaches these points. No policy's delay is below 'at least'."
    )
    kind = "least delay" if exact else "bound on the delay"
    notes = [
        f"At a power of {budget}, the {kind} is {delay:.10g}." for budget, delay in least.items()
    ]
    lines = formats.without_empty_columns(lines)
    return tables.Section("The delay-power frontier", caption, lines, notes)


def compare(
    scenario: Scenario,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=VALUES",
            help="A scenario key and its values, such as zipf=0,0.5,1 or macro.power=10,30.",
        ),
    ],
    policy: Annotated[
        list[str] | None,
        Option(
            "--policy",
            metavar="POLICY",
            help=f"Repeatable; by default index. {POLICY_HELP} Or an agent to train.",
        ),
    ] = None,
    out: Folder = Path("results"),
    waits: Waits = False,
    runs: Runs = USUAL_RUNS.runs,
    slots: Slots = USUAL_RUNS.slots,
    burn_in: BurnIn = USUAL_RUNS.burn_in,
    seed: Seed = USUAL_RUNS.seed,
    seeds: Annotated[int, Option(help="The number of training seeds for each agent.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_cache: NoCache = False,
    resume: Resume = False,
    as_json: Json = False,
) -> None:
    """Score policies while one scenario parameter varies.

    The results are written to compare.csv, .tex, .png and .pdf.
    """
    with working():
        if len(vary) > 1:
            raise InputError("compare takes one --vary. Run it once for each key.")
        found = bench.compare(
            scenario,
            vary[0],
            policy or ["index"],
            out,
            simulation=baselines.Simulation(runs, slots, burn_in, seed),
            waits=waits,
            seeds=seeds,
            workers=workers,
            scheduler=scheduler,
            cache=not no_cache,
            resume=resume,
        )
    if as_json:
        show(asdict(found), as_json)
        return
    print_section(as_section(found))
    print(printable(f"The plot is in {out / 'compare.png'}, next to PDF, CSV and LaTeX files."))


def _finite(metrics: dict[str, Any]) -> dict[str, Any]:
    """Replace infinite values with None, since JSON cannot represent infinity."""
    return {name: None if value == math.inf else value for name, value in metrics.items()}
