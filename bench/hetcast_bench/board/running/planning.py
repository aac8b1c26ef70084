"""Decide which rows a leaderboard has, and which jobs produce each row."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import affordable
from hetcast_bench.board.entries.entrants import locate
from hetcast_bench.board.entries.learners import Learner
from hetcast_bench.board.entries.registry import (
    LADDER_BASELINES,
    REGISTRY,
    agent_entry,
    has_agents,
    names,
    policy_names,
)
from hetcast_bench.board.results.ladder import LADDER_SEEDS
from hetcast_bench.board.running.fingerprint import code_digest
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.learning.meter import MAX_STREAMS
from hetcast_gym import SUITE, InputError, Scenario, load_scenario
from hetcast_gym.internal import LADDERS, RUNGS, SCENARIOS, require_support
from hetcast_gym.support import choices, quoted, require_count

_MAX_SEEDS = 1000
# The protocol's number of training seeds. Large networks get fewer on the final and team tracks.
_SEEDS, _LARGE_NETWORK_SEEDS = 5, 3
OFFICIAL = {
    "final": list(SCENARIOS),
    "learning": ["small", "caching"],
    "team": ["two-cells", "metro", "dense"],
}
"""The scenarios of each track's official leaderboard, keyed by track."""


@dataclass(frozen=True)
class Entries:
    """The policies, learners, agents and options that the user requested for a leaderboard."""

    track: str
    simulation: Simulation
    policies: Mapping[str, Any]
    learners: Mapping[str, Learner]
    agents: Sequence[str]
    settings: Mapping[str, Mapping[str, Any]]
    seeds: int | None
    budget: int
    official: bool
    baselines: Sequence[str] | None = None
    """The baselines to show, or None for the default baselines of each scenario."""
    ladder: str | None = None
    waits: bool = False
    explained: bool = True
    """Whether users' rows split their cost above the optimum or `index` by cause."""


def planned_rows(scenario: Scenario, entries: Entries) -> dict[str, list[Job]]:
    """Return the jobs of each row on `scenario`, keyed by row name: one job, or one per seed."""
    learning, rows = entries.track == "learning", dict[str, list[Job]]()
    on_ladder = entries.ladder is not None
    if on_ladder:
        usual_seeds = LADDER_SEEDS
    else:
        usual_seeds = _SEEDS if learning or affordable(scenario) else _LARGE_NETWORK_SEEDS
    seeds = range(entries.seeds or usual_seeds)
    code = {agents: code_digest(agents=agents) for agents in (False, True)}
    job = partial(Job, scenario, simulation=entries.simulation, with_waits=entries.waits)
    in_task = partial(job, budget=entries.budget, with_regret=learning, enforce_budget=on_ladder)
    # A policy given simply by a baseline's name gets that baseline's row, and not a user's row.
    asked = [
        name
        for name, policy in entries.policies.items()
        if isinstance(policy, str) and policy == name and name in REGISTRY
    ]
    for name in dict.fromkeys([*_baselines_on(scenario, entries), *asked]):
        label = (
            f"fitted-{name}" if name in ("optimal", "spia") and not scenario.stationary else name
        )
        own_code = code[REGISTRY[name].needs_agents]
        rows[label] = [job(name, code=own_code)]
        if learning:
            rows[label] = [in_task(name, seed=seed, code=own_code) for seed in seeds]
    for name in _trained_on(scenario, entries):
        train = in_task if learning or on_ladder else job
        whole = _full_settings(scenario, name, entries)
        rows[name] = [train(name, seed=seed, settings=whole, code=code[True]) for seed in seeds]
    job, in_task = (partial(make, explained=entries.explained) for make in (job, in_task))
    for name, learner in entries.learners.items():
        rows[unused(name, rows)] = [
            in_task(name, seed=seed, code=code[has_agents()], learner=learner) for seed in seeds
        ]
    for name, policy in entries.policies.items():
        if name in asked:
            continue
        # A list of policies makes one row, in which each policy counts as a seed. On the learning
        # track, a finished policy runs as a learner that returns it without training.
        if isinstance(policy, list | tuple) or learning:
            each = policy if isinstance(policy, list | tuple) else [policy] * len(seeds)
            make = in_task if learning else job
            jobs = [make(name, seed=seed, policy=one) for seed, one in enumerate(each)]
        else:
            jobs = [job(name, policy=policy)]
        rows[unused(name, rows)] = jobs
    return rows


def _baselines_on(scenario: Scenario, entries: Entries) -> list[str]:
    if entries.baselines is not None:
        return list(entries.baselines)
    on_final_ladder = entries.ladder and entries.track == "final"
    usual = LADDER_BASELINES if on_final_ladder else names(learns=False)
    return [name for name in usual if _is_scored(name, scenario, entries)]


def chosen_baselines(given: Sequence[str] | str | None) -> list[str] | None:
    """Return checked baseline names, given a list or text such as "index,lwf" or "none"."""
    if given is None:
        return None
    chosen = [name.strip() for name in given.split(",")] if isinstance(given, str) else list(given)
    if chosen == ["none"]:
        return []
    for name in chosen:
        if name in names(learns=True):
            raise InputError(f"{name} is an agent, not a baseline: give it as --agent {name}.")
        if name not in names(learns=False):
            allowed = choices(name, policy_names())
            raise InputError(
                f"Unknown baseline {quoted(name)}. {allowed} You can also give a pair such as "
                "lwf+lru, or just the word none."
            )
    return chosen


def _is_scored(name: str, scenario: Scenario, entries: Entries) -> bool:
    entry, track = REGISTRY[name], entries.track
    if track == "learning":
        return entry.learner is not None
    if track == "team":
        return entry.team or name == "index"  # `index` is not a team, but is shown to compare.
    return (
        not entry.team and entry.suits(scenario) and (entries.official or not entry.official_only)
    )


def _trained_on(scenario: Scenario, entries: Entries) -> list[str]:
    for name in entries.agents:
        agent_entry(name)
    if entries.ladder:
        return [name for name in entries.agents if REGISTRY[name].fits(scenario)]
    if not entries.official:
        return list(entries.agents)
    return [n for n in entries.agents if scenario.name not in SUITE and REGISTRY[n].fits(scenario)]


def _full_settings(scenario: Scenario, name: str, entries: Entries) -> dict[str, Any]:
    kind, changes = agent_entry(name).load(), entries.settings.get(name, {})
    from hetcast_agents.internal import plan_run, settings_on_budget

    require_support(kind, scenario)
    if (entries.track, name) == ("team", "ppo"):
        changes = {"policy": "team", **changes}
    if entries.ladder:
        changes = {**REGISTRY[name].on_ladders, **changes}
        whole = settings_on_budget(kind, scenario.network, changes, entries.budget, MAX_STREAMS)
        if whole["steps"] > entries.budget:
            raise InputError(f"Setting steps: {name} has a budget of {entries.budget:,} per rung.")
        return whole
    if entries.track == "learning":
        return settings_on_budget(kind, scenario.network, changes, entries.budget, MAX_STREAMS)
    return plan_run(name, kind, scenario, 0, changes).settings


def named_scenarios(scenarios: Any) -> dict[str, Scenario]:
    several = isinstance(scenarios, list | tuple)
    named: dict[str, Scenario] = {}
    for scenario in map(load_scenario, scenarios if several else [scenarios]):
        ours = scenario.name in (*SCENARIOS, *SUITE, *RUNGS)
        is_modified = ours and scenario != load_scenario(scenario.name)
        name = f"{scenario.name} (changed)" if is_modified else scenario.name
        if named.get(name) != scenario:
            named[unused(name, named)] = scenario
    if not named:
        raise InputError("A leaderboard needs at least one scenario.")
    return named


def chosen_rungs(ladder: str, scenarios: Any) -> dict[str, Scenario]:
    """Return the named networks of `ladder` in ladder order, or all of them if given None."""
    rungs = LADDERS[ladder]
    named = named_scenarios(rungs if scenarios is None else scenarios)
    for name in named:
        if name not in rungs:
            raise InputError(
                f"{quoted(name)} is not a rung of the {ladder} ladder. Choose from {rungs[0]} to "
                f"{rungs[-1]}, or give no scenario to run every rung."
            )
    return {rung: named[rung] for rung in rungs if rung in named}


def by_name(policies: Any) -> dict[str, Any]:
    """Return policies or learners as a dict by name, given a dict, an iterable or a single item."""
    named: dict[str, Any] = dict(policies) if isinstance(policies, Mapping) else {}
    if not isinstance(policies, Mapping):
        several = isinstance(policies, Iterable) and not isinstance(policies, str)
        for policy in policies if several else [policies]:
            if isinstance(policy, str | os.PathLike):
                named[os.fspath(policy)] = policy
            else:
                named[unused(getattr(policy, "__name__", type(policy).__name__), named)] = policy
    return named


def require_counts(**counts: int | None) -> None:
    """Raise `InputError` if a count is out of range. A count of None is not checked."""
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
