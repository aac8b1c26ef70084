"""Decide which rows a leaderboard has, and which jobs produce each row."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hetcast_baselines import Simulation
from hetcast_bench.board.entries.entrants import locate
from hetcast_bench.board.entries.learners import Learner
from hetcast_bench.board.entries.registry import REGISTRY, agent_entry, names, require_baseline
from hetcast_bench.board.running.fingerprint import code_digest
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.rules import rules_of
from hetcast_bench.learning.meter import MAX_STREAMS
from hetcast_gym import SUITE, InputError, Scenario, load_scenario
from hetcast_gym.internal import LADDERS, RUNG_OF, SCENARIOS, TWIN_OF
from hetcast_gym.support import quoted, require_count

_MAX_SEEDS = 1000


@dataclass(frozen=True)
class Entries:
    """The policies, learners, agents and options that the user requested for a leaderboard."""

    track: str
    simulation: Simulation
    policies: Mapping[str, Any] = field(default_factory=dict)
    learners: Mapping[str, Learner] = field(default_factory=dict)
    agents: Mapping[str, str] = field(default_factory=dict)
    """The names of the agents to train, keyed by the names of their rows."""
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    seeds: int | None = 1
    budget: int | None = None
    """The training steps of every learner and agent, or None for their defaults."""
    official: bool = False
    baselines: Sequence[str] | None = None
    """The baselines to show, or None for the default baselines of each scenario."""
    ladder: str | None = None
    waits: bool = False
    explained: bool = True
    """Whether to list the causes of a user's policy's cost above the optimum or `index` rule."""
    code: dict[bool, str] = field(
        default_factory=lambda: {agents: code_digest(agents=agents) for agents in (False, True)}
    )
    """Hashes of HetCast's source code, keyed by whether they include the agents' package."""


def planned_rows(scenario: Scenario, entries: Entries) -> dict[str, list[Job]]:
    """Return each policy's jobs on `scenario`: one to score it, or one for each training seed."""
    rules, is_learning = rules_of(entries.track, entries.ladder), entries.track == "learning"
    budget, is_enforced = entries.budget or rules.budget, bool(entries.ladder)
    common: dict[str, Any] = {"track": entries.track, "with_waits": entries.waits}
    rows: dict[str, list[Job]] = {}

    def add(label: str, jobs: list[Job]) -> None:
        rows[unused(label, rows)] = [
            replace(
                job, simulation=entries.simulation, code=entries.code[job.needs_agents], **common
            )
            for job in jobs
        ]

    def seeded(job: Job) -> list[Job]:
        seeds = entries.seeds or rules.seeds_by_agent.get(job.name, rules.seeds)
        return [replace(job, seed=seed) for seed in range(seeds)]

    def jobs_of(name: str, **yours: Any) -> list[Job]:
        job = Job(scenario, name, entries.simulation, **yours)
        job = replace(job, explained=entries.explained and job.is_users)
        if not (is_learning or job.learner):
            return [job]
        return seeded(replace(job, budget=budget, enforce_budget=is_enforced))

    def add_baseline(label: str, name: str) -> None:
        if not entries.ladder or REGISTRY[name].fits(scenario):
            add(label, jobs_of(name))

    # Baselines keep their own names, so they go in before any entry that might take one.
    named = {label: name for label, name in entries.policies.items() if _is_baseline(name)}
    by_own_name = [name for label, name in named.items() if label == name]
    for name in dict.fromkeys(_baselines_on(scenario, entries) + by_own_name):
        is_fitted = name in ("optimal", "spia") and not scenario.stationary
        add_baseline(f"fitted-{name}" if is_fitted else name, name)
    # Ladders and official boards skip the networks that an agent does not fit.
    trains_all = not (entries.ladder or entries.official)
    for label, name in entries.agents.items():
        if trains_all or (agent_entry(name).fits(scenario) and scenario.name not in SUITE):
            steps = {"steps": entries.budget} if entries.budget and not is_learning else {}
            changes = agent_entry(name).on_ladders if entries.ladder else steps
            changes = {**changes, **entries.settings.get(name, {})}
            own_budget = budget if is_learning or entries.ladder else None
            add(label, seeded(agents_job(scenario, name, changes, 0, own_budget, is_enforced)))
    for label, learner in entries.learners.items():
        add(label, jobs_of(label, learner=learner))
    for label, policy in entries.policies.items():
        if isinstance(policy, list | tuple):
            # A list of policies makes one row, in which each policy counts as a seed.
            firsts = [jobs_of(label, policy=each)[0] for each in policy]
            add(label, [replace(job, seed=seed) for seed, job in enumerate(firsts)])
        elif label not in named:
            add(label, jobs_of(label, policy=policy))
        elif label not in by_own_name:
            add_baseline(label, policy)
    return rows


def _is_baseline(policy: Any) -> bool:
    return isinstance(policy, str) and policy in names(learns=False)


def agents_job(
    scenario: Scenario,
    name: str,
    changes: Mapping[str, Any],
    seed: int,
    budget: int | None = None,
    enforced: bool = False,
) -> Job:
    """Return the job that trains a built-in agent, with settings fitted to any step `budget`."""
    kind = agent_entry(name).load()
    from hetcast_agents.internal import full_settings, settings_on_budget

    if budget is None:
        settings = full_settings(kind, scenario, changes)
    else:
        settings = settings_on_budget(kind, scenario, changes, budget, MAX_STREAMS)
        if enforced and settings["steps"] > budget:
            raise InputError(f"Setting steps: {name} has a budget of {budget:,} per rung.")
    usual = full_settings(kind, scenario, {"steps": budget} if budget else {})
    changed = {key: value for key, value in settings.items() if value != usual[key]}
    job = Job(scenario, name, Simulation(), seed, settings, changed)
    return replace(job, budget=budget or settings["steps"], enforce_budget=enforced)


def _baselines_on(scenario: Scenario, entries: Entries) -> list[str]:
    if entries.baselines is not None:
        return list(entries.baselines)
    usual = {name: REGISTRY[name] for name in names(learns=False)}
    if entries.track == "learning":
        return [name for name, entry in usual.items() if entry.learner]
    if entries.track == "team":  # `index` is not a team, but is shown to compare.
        return [name for name, entry in usual.items() if entry.team or name == "index"]
    listed = rules_of(entries.track, entries.ladder).baselines
    return [
        name
        for name, entry in usual.items()
        if (name in listed if listed else not entry.team)
        and entry.suits(scenario)
        and (entries.official or not entry.official_only)
    ]


def chosen_baselines(given: Sequence[str] | str | None) -> list[str] | None:
    """Return checked baseline names, given a list or text such as "index,lwf" or "none"."""
    if given is None:
        return None
    chosen = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)
    if chosen == ["none"]:
        return []
    for name in chosen:
        require_baseline(name, "baseline", "Or give a pair such as lwf+lru, or just the word none.")
    return chosen


def require_a_rung(entries: Entries, rungs: Collection[Scenario]) -> None:
    """Refuse an agent or baseline that the user named, but that would skip all of the `rungs`."""
    chosen = [*(entries.baselines or ()), *filter(_is_baseline, entries.policies.values())]
    for name in chosen if entries.official else [*chosen, *entries.agents.values()]:
        entry = agent_entry(name) if name in entries.agents else REGISTRY[name]
        if not any(map(entry.fits, rungs)):
            raise InputError(
                f"{name} fits none of these rungs. They have too many states or actions for it, or "
                "it does not support their features. The manual's page support.md lists those."
            )


def named_scenarios(scenarios: Any) -> dict[str, Scenario]:
    several = isinstance(scenarios, list | tuple)
    named: dict[str, Scenario] = {}
    for scenario in map(load_scenario, scenarios if several else [scenarios]):
        ours = scenario.name in (*SCENARIOS, *SUITE, *RUNG_OF)
        is_modified = ours and scenario != load_scenario(scenario.name)
        name = f"{scenario.name} (changed)" if is_modified else scenario.name
        if named.get(name) != scenario:
            named[unused(name, named)] = scenario
    if not named:
        raise InputError("A leaderboard needs at least one scenario.")
    return named


def chosen_rungs(ladder: str, scenarios: Any, practice: bool) -> dict[str, Scenario]:
    """Return the chosen networks of `ladder` in order, or with `practice`, variants for tuning."""
    rungs, named = LADDERS[ladder], named_scenarios(scenarios)
    for name in named:
        if RUNG_OF.get(name) not in rungs:
            raise InputError(
                f"{quoted(name)} is not a rung of the {ladder} ladder. Choose from "
                f"{', '.join(rungs)}, or give no scenario to run every rung."
            )
        if name not in rungs and not practice:
            raise InputError(f"{name} is a practice twin: give --practice, or practice=True.")
    chosen = [rung for rung in rungs if rung in map(RUNG_OF.get, named)]
    if practice:
        return {TWIN_OF[rung]: load_scenario(TWIN_OF[rung]) for rung in chosen}
    return {rung: named[rung] for rung in chosen}


def by_name(policies: Any) -> dict[str, Any]:
    """Return policies or learners as a dict by name, given a dict, an iterable or a single item."""
    if isinstance(policies, Mapping):
        return dict(policies)
    named: dict[str, Any] = {}
    several = isinstance(policies, Iterable) and not isinstance(policies, str)
    for policy in policies if several else [policies]:
        if isinstance(policy, str | os.PathLike):
            named[os.fspath(policy)] = policy
        else:
            named[unused(getattr(policy, "__name__", type(policy).__name__), named)] = policy
    return named


def require_counts(**counts: int | None) -> None:
    """Raise `InputError` for too many seeds, or any count that is given but is not positive."""
    for name, count in counts.items():
        if count is not None:
            require_count(name, count)
    if (seeds := counts.get("seeds") or 0) > _MAX_SEEDS:
        raise InputError(f"seeds: {seeds:,} are past the limit of {_MAX_SEEDS:,}.")


def require_policies(policies: Mapping[str, Any]) -> None:
    """Check that every policy can be found, so that a typo is reported before any work starts."""
    for name, policy in policies.items():
        each = policy if isinstance(policy, list | tuple) else [policy]
        if not each:
            raise InputError(f"The list of policies for {quoted(name)} is empty.")
        for one in each:
            if one is None:
                raise InputError(f"The policy for {quoted(name)} is None.")
            locate(one)


def unused(name: str, taken: Mapping[str, Any]) -> str:
    """Return `name`, with a suffix such as " (2)" if it is already in `taken`."""
    candidates = (name if n == 1 else f"{name} ({n})" for n in range(1, len(taken) + 2))
    return next(candidate for candidate in candidates if candidate not in taken)
