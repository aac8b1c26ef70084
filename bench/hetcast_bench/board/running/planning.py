"""Decide which rows a leaderboard has, and which jobs produce each row."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from hetcast_bench.learning.task import BUDGET
from hetcast_gym import SUITE, InputError, Scenario, load_scenario
from hetcast_gym.internal import LADDERS, RUNGS, SCENARIOS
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
    policies: Mapping[str, Any] = field(default_factory=dict)
    learners: Mapping[str, Learner] = field(default_factory=dict)
    agents: Mapping[str, str] = field(default_factory=dict)
    """The names of the agents to train, keyed by the names of their rows."""
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    seeds: int | None = 1
    budget: int = BUDGET
    official: bool = False
    baselines: Sequence[str] | None = None
    """The baselines to show, or None for the default baselines of each scenario."""
    ladder: str | None = None
    waits: bool = False
    explained: bool = True
    """Whether users' rows split their cost above the optimum or `index` by cause."""


def planned_rows(scenario: Scenario, entries: Entries) -> dict[str, list[Job]]:
    """Return the jobs of each row on `scenario`, keyed by row name: one job, or one per seed."""
    learning, rows = entries.track == "learning", dict[str, list[Job]]()
    if entries.ladder:
        usual_seeds = LADDER_SEEDS
    else:
        usual_seeds = _SEEDS if learning or affordable(scenario) else _LARGE_NETWORK_SEEDS
    seeds = range(entries.seeds or usual_seeds)
    code = {agents: code_digest(agents=agents) for agents in (False, True)}
    common: dict[str, Any] = {
        "simulation": entries.simulation,
        "track": entries.track,
        "with_waits": entries.waits,
    }
    job: Callable[..., Job] = partial(Job, scenario, **common)
    in_task = partial(job, budget=entries.budget, enforce_budget=bool(entries.ladder))

    def add_baseline(label: str, name: str) -> None:
        is_fitted = label == name and name in ("optimal", "spia") and not scenario.stationary
        own = partial(in_task if learning else job, name, code=code[REGISTRY[name].needs_agents])
        jobs = [own(seed=seed) for seed in seeds] if learning else [own()]
        rows[f"fitted-{name}" if is_fitted else label if label == name else unused(label, rows)] = (
            jobs
        )

    for name in _baselines_on(scenario, entries):
        add_baseline(name, name)
    baselines = {
        label: policy
        for label, policy in entries.policies.items()
        if isinstance(policy, str) and policy in REGISTRY
    }
    # Baselines keep their own names, so they go in before any entry that might take one.
    for label in sorted(baselines, key=lambda label: label != baselines[label]):
        add_baseline(label, baselines[label])
    for label, name in entries.agents.items():
        if _is_trained(name, scenario, entries):
            budget = entries.budget if learning or entries.ladder else None
            changes = agent_entry(name).on_ladders if entries.ladder else {}
            changes = {**changes, **entries.settings.get(name, {})}
            first = agents_job(scenario, name, changes, 0, budget, bool(entries.ladder))
            rows[unused(label, rows)] = [
                replace(first, seed=seed, code=code[True], **common) for seed in seeds
            ]
    yours: dict[str, Any] = {"code": code[has_agents()], "explained": entries.explained}
    for label, learner in entries.learners.items():
        jobs = [in_task(label, seed=seed, learner=learner, **yours) for seed in seeds]
        rows[unused(label, rows)] = jobs
    for label, policy in entries.policies.items():
        if label in baselines:
            continue
        if isinstance(policy, list | tuple) or learning:
            # A list of policies makes one row, in which each policy counts as a seed.
            each = policy if isinstance(policy, list | tuple) else [policy] * len(seeds)
            make = partial(in_task if learning else job, label, **yours)
            rows[unused(label, rows)] = [
                make(seed=seed, policy=one) for seed, one in enumerate(each)
            ]
        else:
            rows[unused(label, rows)] = [job(label, policy=policy, **yours)]
    return rows


def agents_job(
    scenario: Scenario,
    name: str,
    changes: Mapping[str, Any],
    seed: int,
    budget: int | None = None,
    enforced: bool = False,
) -> Job:
    """Return the job that trains an agent, within the rules of a board's `budget` if it has one."""
    kind = agent_entry(name).load()
    from hetcast_agents.internal import full_settings, settings_on_budget

    if budget is None:
        settings = full_settings(kind, scenario, changes)
    else:
        settings = settings_on_budget(kind, scenario, changes, budget, MAX_STREAMS)
        if enforced and settings["steps"] > budget:
            raise InputError(f"Setting steps: {name} has a budget of {budget:,} per rung.")
    usual = full_settings(kind, scenario, {"steps": budget} if budget else {})
    return Job(
        scenario,
        name,
        Simulation(),
        seed,
        settings,
        {key: value for key, value in settings.items() if value != usual[key]},
        budget=budget or settings["steps"],
        enforce_budget=enforced,
    )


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
        if name in names(learns=True) or name == "ppo":
            agent_entry(name)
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


def _is_trained(name: str, scenario: Scenario, entries: Entries) -> bool:
    """Ladders and official boards skip an agent that does not fit, where others refuse it."""
    if entries.ladder or entries.official:
        return agent_entry(name).fits(scenario) and scenario.name not in SUITE
    return True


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
