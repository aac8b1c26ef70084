"""`compare`, which scores several policies at each value of one scenario parameter."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import checked_simulation, drops_too_many
from hetcast_bench.board.entries.registry import names
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.planning import (
    Entries,
    by_name,
    planned_rows,
    require_counts,
    require_policies,
)
from hetcast_bench.board.running.runner import Planned, run_board
from hetcast_bench.experiments.outputs import save
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.experiments.varying import parsed, varied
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
    "notes",
    "settings",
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
    resume: bool = False,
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
        out: The folder for the files. It also stores finished jobs and the agents' runs.
        simulation: The runs to play, in place of the scoring protocol's default runs.
        waits: Also measure the waiting times of the requests.
        seeds: The number of training seeds for each agent.
        workers: The number of local processes. The default is one per core.
        scheduler: The address of a Dask scheduler on which to run the jobs.
        cache: Whether to keep baselines' results and reference costs in the user's cache folder.
        resume: Reuse the saved results of your own entries in `out`, as after an interruption. By
            default they run again, since their code or data may have changed.

    Raises:
        InputError: If a key, a value or a policy's name is wrong. This is checked before any work.
    """
    base, (key, values) = load_scenario(scenario), parsed(vary)
    require_counts(seeds=seeds, workers=workers)
    scenarios = {value: varied(base, key, value) for value in values}
    kept = DiskCache.from_environment() if cache else DiskCache()
    with claimed(Path(out).absolute(), "comparing policies", subfolder="jobs"):
        entries = Entries("final", checked_simulation(simulation), seeds=seeds, waits=waits)
        planned = planned_comparison(scenarios, policies, entries)
        found = as_comparison(
            key, run_board(planned, Path(out).absolute(), kept, workers, scheduler, resume)
        )
        save(found, out)
    return found


def planned_comparison(
    scenarios: Mapping[float, Scenario], policies: Any, entries: Entries
) -> Planned:
    """Plan a board that has only `policies`, on the scenario of each value of the varied key."""
    given = by_name(policies)
    if not given:
        raise InputError("compare needs at least one policy.")
    agents = {
        label: policy
        for label, policy in given.items()
        if isinstance(policy, str) and policy in names(learns=True)
    }
    fixed = {label: policy for label, policy in given.items() if label not in agents}
    require_policies(fixed)
    entries, planned = replace(entries, agents=agents, baselines=[], explained=False), {}
    for value, scenario in scenarios.items():
        made = {
            label: policy(scenario) if makes_policies(policy) else policy
            for label, policy in fixed.items()
        }
        rows = planned_rows(scenario, replace(entries, policies=made))
        # If the traffic is not stationary, a leaderboard renames "optimal" to "fitted-optimal".
        planned[value] = {label: rows.get(label) or rows[f"fitted-{label}"] for label in given}
    return planned


def as_comparison(key: str, by_value: Mapping[float, list[Row]]) -> Comparison:
    flat = [{key: value} | _columns(row) for value, rows in by_value.items() for row in rows]
    every_column = dict.fromkeys(column for row in flat for column in row)
    return Comparison(key, list(by_value), [every_column | row for row in flat])


def _columns(row: Row) -> dict[str, Any]:
    columns = {name: value for name, value in row.to_dict().items() if name not in _LEFT_OUT}
    columns["drops_requests"] = drops_too_many(row)
    for name, value in (row.waits or {}).items():
        columns[name] = " ".join(map(str, value)) if isinstance(value, list) else value
    return columns
