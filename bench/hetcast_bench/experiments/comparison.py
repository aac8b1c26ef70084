"""`compare`, which scores several policies at each value of one scenario parameter."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import checked_simulation, drops_too_many
from hetcast_bench.board.entries.registry import names
from hetcast_bench.board.results.rows import Row, make_row
from hetcast_bench.board.running.cache import UserCache
from hetcast_bench.board.running.dispatch import run_jobs
from hetcast_bench.board.running.planning import (
    Entries,
    by_name,
    planned_rows,
    require_counts,
    require_policies,
)
from hetcast_bench.experiments.outputs import save
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.experiments.varying import parsed, varied
from hetcast_bench.learning.task import BUDGET
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike, makes_policies
from hetcast_gym.support import PathLike, claimed

# These leaderboard columns are left out of a comparison, because they are not single numbers or
# have no meaning across different scenarios.
_LEFT_OUT = {
    "scenario",
    "rank",
    "tied_with_previous",
    "seeds",
    "run_costs",
    "map",
    "waits",
    "explanation",
}


def compare(
    scenario: ScenarioLike,
    vary: Any,
    policies: Mapping[str, Any] | Iterable[Any] = ("index",),
    out: PathLike = "results",
    *,
    simulation: Simulation | None = None,
    waits: bool = False,
    seeds: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    cache: bool = True,
) -> Comparison:
    """Score policies at each value of one scenario parameter, and write tables and plots.

    The files are compare.csv, compare.tex, compare.png and compare.pdf.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        vary: A scenario key and its values, as "zipf=0,0.5,1" or `{"zipf": [0, 0.5, 1]}`. A nested
            key is written as a path, such as `macro.power`, `churn.mean_on` or
            `small_cells[2].users`. A cell's key without a path, such as `cache_size` or `users`, is
            set in every small cell.
        policies: A list of policies, or a dict from display names to policies. Each is anything
            that `load_policy` accepts, the name of an agent to train at each value, or a function
            that builds a policy from its argument `scenario`.
        out: The folder for the files. It also stores finished jobs, which a second call reuses.
        simulation: The runs to play, in place of the scoring protocol's default runs.
        waits: Also measure the waiting times of the requests.
        seeds: The number of training seeds for each agent.
        workers: The number of local processes. The default is one per core.
        scheduler: The address of a Dask scheduler on which to run the jobs.
        cache: Whether to keep baselines' results and reference costs in the user's cache folder.

    Raises:
        InputError: If a key, a value or a policy's name is wrong. This is checked before any work.
    """
    base, (key, values) = load_scenario(scenario), parsed(vary)
    require_counts(seeds=seeds, workers=workers)
    scenarios = {value: varied(base, key, value) for value in values}
    kept = UserCache.from_environment() if cache else UserCache()
    with claimed(Path(out).absolute(), "comparing policies", subfolder="jobs"):
        found = compared(
            key,
            scenarios,
            policies,
            out,
            kept,
            checked_simulation(simulation),
            waits,
            seeds,
            workers,
            scheduler,
        )
        save(found, out)
    return found


def compared(
    key: str,
    scenarios: Mapping[float, Scenario],
    policies: Any,
    out: PathLike,
    cache: UserCache,
    simulation: Simulation,
    waits: bool = False,
    seeds: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Score the policies on each of `scenarios`, which maps each value of `key` to its scenario.

    The work runs as leaderboard jobs, so finished results in `out` and `cache` are reused.
    """
    given = by_name(policies)
    if not given:
        raise InputError("compare needs at least one policy.")
    agents = [
        name
        for name, policy in given.items()
        if isinstance(policy, str) and policy == name and name in names(learns=True)
    ]
    fixed = {name: policy for name, policy in given.items() if name not in agents}
    require_policies(fixed)
    planned = {}
    for value, scenario in scenarios.items():
        made = {
            name: policy(scenario) if makes_policies(policy) else policy
            for name, policy in fixed.items()
        }
        entries = Entries(
            "final",
            simulation,
            made,
            {},
            agents,
            {},
            seeds,
            BUDGET,
            official=False,
            baselines=[],
            waits=waits,
            explained=False,
        )
        # If the traffic is not stationary, a leaderboard renames "optimal" to "fitted-optimal".
        rows = planned_rows(scenario, entries)
        planned[value] = {name: rows.get(name) or rows[f"fitted-{name}"] for name in given}
    jobs = [job for rows in planned.values() for own in rows.values() for job in own]
    results = run_jobs(jobs, Path(out).absolute(), cache, workers, scheduler)
    flat = [
        {key: value}
        | _columns(
            make_row("final", key, name, [results[job] for job in own], yours=own[0].is_users)
        )
        for value, rows in planned.items()
        for name, own in rows.items()
    ]
    every_column = dict.fromkeys(column for row in flat for column in row)
    return Comparison(key, list(scenarios), [every_column | row for row in flat])


def _columns(row: Row) -> dict[str, Any]:
    columns = {name: value for name, value in vars(row).items() if name not in _LEFT_OUT}
    columns["drops_requests"] = drops_too_many(row)
    for name, value in (row.waits or {}).items():
        columns[name] = " ".join(map(str, value)) if isinstance(value, list) else value
    return columns
