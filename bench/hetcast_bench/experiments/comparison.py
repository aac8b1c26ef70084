"""`compare`, which scores several policies at each value of one scenario parameter."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import checked_simulation, drops_too_many
from hetcast_bench.board.entries.registry import names
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.planning import (
    Entries,
    by_name,
    planned_rows,
    require_counts,
    require_policies,
)
from hetcast_bench.board.running.runner import run_board
from hetcast_bench.experiments.presentation import save
from hetcast_bench.experiments.results import Comparison
from hetcast_bench.experiments.varying import parsed, varied
from hetcast_bench.report.tables import flat_rows
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike, makes_policies
from hetcast_gym.support import PathLike, claimed

# These columns of a leaderboard have no meaning across different scenarios.
_LEFT_OUT = "scenario", "rank", "tied_with_previous"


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
    entries = Entries("final", checked_simulation(simulation), seeds=seeds, waits=waits)
    kept, folder = DiskCache.from_environment() if cache else DiskCache(), Path(out).absolute()
    running = {"workers": workers, "scheduler": scheduler, "resume": resume}
    with claimed(folder, "comparing policies", subfolder="jobs"):
        found = comparison(key, scenarios, policies, entries, out=folder, cache=kept, **running)
        save(found, Path(out) / "compare", key)
    return found


def comparison(
    key: str, scenarios: Mapping[float, Scenario], policies: Any, entries: Entries, **running: Any
) -> Comparison:
    """Run a board that has only `policies`, on the scenario of each value of `key`.

    `running` has the keyword arguments of `run_board`.
    """
    if not (given := by_name(policies)):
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
        jobs = planned_rows(scenario, replace(entries, policies=made))
        # If the traffic is not stationary, a leaderboard renames "optimal" to "fitted-optimal".
        planned[value] = {label: jobs.get(label) or jobs[f"fitted-{label}"] for label in given}
    flat = [
        {key: value} | columns | {"drops_requests": drops_too_many(row)}
        for value, rows in run_board(planned, **running).items()
        for row, columns in zip(rows, flat_rows(rows), strict=True)
    ]
    kept = dict.fromkeys(column for row in flat for column in row if column not in _LEFT_OUT)
    return Comparison(
        key, list(scenarios), [{name: row.get(name) for name in kept} for row in flat]
    )
