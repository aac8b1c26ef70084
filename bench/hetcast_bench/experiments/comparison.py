"""The public function `compare`, which scores policies at every combination of some parameters."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import (
    arrivals_digest,
    checked_simulation,
    drops_too_many,
    half_width,
    power_unit,
)
from hetcast_bench.board.results.rows import Row, long_run_cost
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.planning import Entries, by_name, require_counts, unused
from hetcast_bench.board.running.runner import Planned, board_folder, run_board
from hetcast_bench.experiments.averages import METRICS
from hetcast_bench.experiments.files import save
from hetcast_bench.experiments.grid import SEED, Grid, Point, parsed_grid, point_text, points_of
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.experiments.sweeping import Contender, Source, imported, scenario_keys
from hetcast_bench.experiments.table import failures
from hetcast_bench.report.tables import flat_rows
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import makes_policies
from hetcast_gym.support import PathLike, progress_bar, say

# These columns of a leaderboard have no meaning across different scenarios.
_LEFT_OUT = "scenario", "rank", "tied_with_previous"
# A key cannot have the name of a result, except for the scenario's key that rows repeat.
_RESULTS = {*(each.name for each in fields(Row) if each.repr), *METRICS} - {*_LEFT_OUT, "drop_cost"}


def compare(
    scenario: Any,
    vary: Any,
    policies: Mapping[str, Any] | Iterable[Any] = ("index",),
    out: PathLike = "results",
    *,
    simulation: Simulation | None = None,
    waits: bool = False,
    traffic: Any = None,
    learners: Mapping[str, Any] | Iterable[Any] = (),
    steps: int | None = None,
    seeds: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
    resume: bool = False,
) -> Comparison:
    """Score policies at every combination of some parameters, and write tables and figures.

    The results are in compare.csv. The average cost is shown in compare.pdf, .png and .tex, and
    other metrics in files such as compare_power_cost.pdf.

    Args:
        scenario: A function that returns a scenario, or a string `FILE.py:NAME` that names one. Or
            one scenario: a built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        vary: Keys and their values, as `{"zipf": [0, 0.5, 1]}`, "zipf=0,0.5,1" or a list of such
            texts. A key is an argument of the function, a key of `Scenario.replace`, or else a
            setting of the entries that have it. `ENTRY.NAME` is a setting of one entry. Figures and
            tables average over the key `seed`.
        policies: A list of entries, or a dict from display names to entries. Each is anything that
            `load_policy` accepts, the name of an agent to train at each point, a function whose
            first argument is `scenario` and that builds a policy, or a learner whose first argument
            is `task`. A function's further arguments are its settings.
        out: The folder for the files. It also stores finished jobs and the agents' runs.
        simulation: The runs to play, in place of the scoring protocol's default runs.
        waits: Also measure the waiting times of the requests.
        traffic: Your own `ArrivalProcess`, in place of each scenario's arrivals, or a function that
            builds one from its argument `scenario`. The reference is then the hindsight bound.
        learners: Further learners, as `leaderboard` takes them.
        steps: The training steps of each learner and agent. A learner has 100,000 by default.
        seeds: The number of training seeds for each learner and agent.
        workers: The number of local processes. The default is one per core.
        scheduler: The address of a Dask scheduler on which to run the jobs.
        cache: Whether to keep baselines' results and reference costs in the user's cache folder.
        resume: Reuse the saved results of your own entries in `out`, as after an interruption. By
            default they run again, since their code or data may have changed.

    Raises:
        InputError: If a key, a value or a policy's name is wrong. This is checked before any work.
    """
    grid = parsed_grid(vary)
    if clashes := sorted(_RESULTS & grid.keys()):
        raise InputError(f"vary: `{clashes[0]}` is the name of a result. Rename that argument.")
    require_counts(seeds=seeds, workers=workers, steps=steps)
    contenders = _contenders(policies, learners)
    if traffic is not None and any(each.learns for each in contenders):
        raise InputError(
            "Learners and agents train on the scenario's arrivals, and not on your own traffic. "
            "Train in an env that has your traffic, and compare the policy."
        )
    with imported(scenario) as given:
        base = None if callable(given) else load_scenario(given)
        source = Source(given if base is None else lambda: base)
        if not all(map(source.names, grid)):
            contenders = [each.with_its_function() for each in contenders]
        scenarios = _scenarios(source, grid, scenario_keys(grid, source, contenders))

    usual = Entries("final", checked_simulation(simulation), seeds=seeds, waits=waits)
    usual = replace(usual, budget=steps, baselines=[], explained=False)
    plan = _plan(grid, scenarios, contenders, source, usual, traffic)
    kept, folder = DiskCache.from_environment() if cache else DiskCache(), Path(out).absolute()
    with board_folder(folder, "comparing policies"):
        found = compared(grid, scenarios, run_board(plan, folder, kept, workers, scheduler, resume))
        save(found, Path(out) / "compare")
    for line in failures(found.rows, grid):
        say(line)
    return found


def _contenders(policies: Any, learners: Any) -> list[Contender]:
    named: dict[str, Contender] = {}
    for entries, are_learners in [(policies, False), (learners, True)]:
        for name, given in by_name(entries).items():
            label = unused(str(name), named)
            named[label] = Contender.of(label, given, are_learners)
    if not named:
        raise InputError("compare needs at least one policy.")
    return list(named.values())


def _scenarios(source: Source, grid: Grid, keys: list[str]) -> list[Scenario]:
    """Build a scenario for each combination in `grid`, from just the parameters named in `keys`."""
    own, built = points_of({key: grid[key] for key in keys}), dict[str, Scenario]()
    with progress_bar("building scenarios", len(own)) as report:
        for point in own:
            built[point_text(point)] = source.at(point)
            report(len(built))
    return [built[point_text({key: point[key] for key in keys})] for point in points_of(grid)]


def _plan(
    grid: Grid,
    scenarios: Sequence[Scenario],
    contenders: list[Contender],
    source: Source,
    usual: Entries,
    traffic: Any,
) -> Planned:
    """Return the jobs to run, keyed by the index of a combination in `grid` and then by policy."""
    points = points_of(grid)
    if traffic is not None and not makes_policies(traffic):
        _require_one_demand(points, scenarios)
    is_modelled = traffic is None and all(scenario.stationary for scenario in scenarios)
    keys = [each.keys_among(grid, source) for each in contenders]

    @lru_cache(None)  # The rows of one scenario share a reference, so they need the same arrivals.
    def arrivals(scenario: Scenario) -> dict[str, Any]:
        process = traffic(scenario) if makes_policies(traffic) else traffic
        digest = None if traffic is None else arrivals_digest(scenario, usual.simulation, process)
        return {"traffic": process, "arrivals_digest": digest}

    plan: dict[int, dict[str, list[Job]]] = {}
    with progress_bar("planning, point", len(points)) as report:
        for point, scenario in zip(points, scenarios, strict=True):
            rows = plan.setdefault(len(plan), {})
            for each, taken in zip(contenders, keys, strict=True):
                jobs = each.jobs(scenario, {name: point[key] for key, name in taken.items()}, usual)
                label = each.label if is_modelled else each.fitted_label
                rows[unused(label, rows)] = [replace(job, **arrivals(scenario)) for job in jobs]
            report(len(plan))
    return plan


def _require_one_demand(points: list[Point], scenarios: Sequence[Scenario]) -> None:
    """Refuse a sweep of the scenario's arrivals, since a user's process would replace them all."""
    first: dict[str, Any] = {}
    for point, scenario in zip(points, scenarios, strict=True):
        keys = scenario.to_dict()
        demand = [keys.get(name) for name in ("arrivals", "shifting", "churn", "replay")]
        demand += [scenario.rates.round(12).tolist(), scenario.users.tolist()]
        if first.setdefault(str(point.get(SEED)), demand) != demand:
            raise InputError(
                f"vary: {point_text(point)} changes the scenario's requests, but your traffic "
                "replaces them, so no arrival would change. Give `traffic` as a function that "
                "builds the process from its argument `scenario`."
            )


def compared(grid: Grid, scenarios: Iterable[Scenario], board: dict[Any, list[Row]]) -> Comparison:
    """Collect the leaderboard rows of every parameter combination into one table of results."""
    flat = [
        point | columns | _further_columns(row) | point
        for point, rows in zip(points_of(grid), board.values(), strict=True)
        for row, columns in zip(rows, flat_rows(rows), strict=True)
    ]
    kept = dict.fromkeys(
        name for row in flat for name in row if name in grid or name not in _LEFT_OUT
    )
    rows = [{name: row.get(name) for name in kept} for row in flat]
    return Comparison(grid, rows, power_unit(*scenarios))


def _further_columns(row: Row) -> dict[str, Any]:
    """Return columns that flag too many drops, and widen the cost's interval for training noise."""
    costs = [cost for cost in map(long_run_cost, row.seeds) if cost is not None and cost < math.inf]
    noise = None if row.half_width is None else math.hypot(row.half_width, half_width(costs))
    return {"half_width": noise, "drops_requests": drops_too_many(row)}
