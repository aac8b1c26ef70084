"""The public function `leaderboard`, which trains, scores and ranks policies, and saves results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import PROTOCOL, checked_simulation
from hetcast_bench.board.entries.learners import prepared
from hetcast_bench.board.results.ladder import ladder_rows
from hetcast_bench.board.results.ranks import RANKINGS
from hetcast_bench.board.results.rows import Row
from hetcast_bench.board.results.suite import suite_rows
from hetcast_bench.board.running.cache import DiskCache
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.planning import (
    Entries,
    by_name,
    chosen_baselines,
    chosen_rungs,
    named_scenarios,
    planned_rows,
    require_a_rung,
    require_counts,
    require_policies,
    unused,
)
from hetcast_bench.board.running.rules import rules_of
from hetcast_bench.board.running.runner import board_folder, run_board
from hetcast_bench.official import official_rows
from hetcast_bench.report.leaderboard import Leaderboard
from hetcast_gym import SUITE, InputError, Scenario, __version__
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import PathLike, quoted


class _Default(str):
    """Marks the default scenario name, to tell it from the same name passed explicitly."""


_SMALL = _Default("small")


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
    practice: bool = False,
) -> Leaderboard:
    """Rank the baselines, your policies and trained agents, and save the leaderboard.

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
        steps: The training steps of each learner and agent. The default is 1,000,000 on a ladder.
            Elsewhere it is 100,000, but an agent that is ranked by cost has its own default.
        baselines: The names of the baselines to show, or "none". The default is every baseline that
            suits the scenario.
        cache: Whether to reuse and save baseline results and reference costs in the user's cache
            folder.
        ladder: "core", "size", "horizon" or "patience", to run that list of networks (rungs). The
            step budget is then enforced, and built-in policies skip unsuitable rungs.
            Any published rows are shown without being run, unless you give `baselines`.
        resume: Reuse the saved results of your own entries in `out`, as after an interruption. By
            default they run again, since their code or data may have changed.
        practice: Replace the ladder's networks by similar ones that are meant for tuning. The
            default baseline is then `index` alone.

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
    if practice and (official or not ladder):
        raise InputError("Practice twins belong to a ladder: name one, and leave out official.")
    if practice and baselines is None:
        baselines = ["index"]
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
                f"Its agents are: {', '.join(agents) or 'none'}."
            )
    loaded = chosen_rungs(ladder, scenarios, practice) if ladder else named_scenarios(scenarios)
    entries = Entries(
        track,
        simulation,
        by_name(policies),
        {name: prepared(learner) for name, learner in by_name(learners).items()},
        {name: name for name in agents},
        settings,
        seeds,
        steps,
        official,
        chosen_baselines(baselines),
        ladder,
    )
    require_policies(entries.policies)
    if ladder:
        require_a_rung(entries, loaded.values())
    entries = _named_apart(entries, loaded.values())
    planned = {label: planned_rows(scenario, entries) for label, scenario in loaded.items()}
    has_task = track == "learning" or entries.learners or ladder
    budget = steps if steps and has_task else rules.budget
    usual = simulation == Simulation() and budget == rules.budget
    protocol = {
        "version": PROTOCOL if usual else "custom",
        **asdict(simulation),
        "hetcast": __version__,
    }
    if track != "final" or has_task:
        protocol |= {"track": track, "steps": budget} | ({"ladder": ladder} if ladder else {})
    protocol |= {"practice": True} if practice else {}
    published: dict[str, list[Row]] = {}
    if ladder and track == "final" and not official:
        published = _take_published(official_rows(ladder, loaded, budget), planned, entries)
    if not any([*planned.values(), *published.values()]):
        raise InputError("With no baselines, a board needs a policy, a learner or an agent.")
    out, kept = Path(out).absolute(), DiskCache.from_environment() if cache else DiskCache()
    with board_folder(out, "making a leaderboard"):
        found = run_board(planned, out, kept, workers, scheduler, resume)
        unranked = (own + published.get(label, []) for label, own in found.items())
        rows = [row for own in unranked for row in RANKINGS[track](own)]
        scores = ladder_rows(rows, ladder, budget) if ladder else []
        board = Leaderboard(rows, protocol, suite_rows(rows) if suite else [], scores)
        board.save(out)
    return board


def _named_apart(entries: Entries, scenarios: Iterable[Scenario]) -> Entries:
    """Rename the user's policies so that none has a built-in policy's name on any scenario.

    A summary joins results by name, and some built-in policies play only some of the scenarios.
    """
    built_in = replace(entries, policies={}, learners={})
    taken = {name: None for each in scenarios for name in planned_rows(each, built_in)}

    def apart(given: Mapping[Any, Any]) -> dict[str, Any]:
        renamed = {}
        for label, entry in given.items():
            is_own_name = isinstance(entry, str) and entry == label
            name = label if is_own_name else unused(str(label), taken)
            renamed[name], taken[name] = entry, None
        return renamed

    return replace(entries, learners=apart(entries.learners), policies=apart(entries.policies))


def _take_published(
    by_rung: Mapping[str, list[Row]], planned: Mapping[str, dict[str, list[Job]]], entries: Entries
) -> dict[str, list[Row]]:
    """Return the published results to show, and cancel the `planned` baselines that they cover."""
    shown: dict[str, list[Row]] = {rung: [] for rung in by_rung}
    for rung, rows in by_rung.items():
        for row in rows:
            jobs = planned[rung].get(row.policy)
            if jobs and jobs[0].is_baseline and jobs[0].name == row.policy:
                del planned[rung][row.policy]
            elif entries.baselines is not None:
                continue
            elif jobs:
                row = replace(row, policy=f"{row.policy} (official)")
            if entries.simulation != Simulation():  # Ranks must not pair runs that differ.
                seeds: list[dict[str, Any]] = [dict(seed, run_costs=[]) for seed in row.seeds]
                row = replace(row, run_costs=[], seeds=seeds)
            shown[rung].append(row)
    return shown
