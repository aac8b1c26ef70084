"""Passing each parameter (*key*) that `compare` varies to the scenario or to the policies.

A key goes to the scenario if that takes it, and otherwise to every policy that has a setting of
that name. The key `ENTRY.NAME` is a setting of the policy ENTRY alone. A key that nothing takes is
refused.
"""

import copy
import inspect
import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hetcast_bench.board.entries.entrants import reason
from hetcast_bench.board.entries.imports import loaded, place_of, split_name
from hetcast_bench.board.entries.learners import prepared
from hetcast_bench.board.entries.registry import agent_entry, names
from hetcast_bench.board.running.jobs import Job
from hetcast_bench.board.running.planning import Entries, planned_rows, require_policies
from hetcast_bench.experiments.grid import SEED, Point, point_text
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.internal import CellKeys, ScenarioKeys, makes_policies
from hetcast_gym.support import choices, quoted

_SCENARIO_KEYS = {**ScenarioKeys.model_fields, **CellKeys.model_fields}
_KEYWORDS = "**"  # This stands for the `**keywords` among a function's parameters.


def _parameters(function: Any) -> dict[str, bool]:
    """Return the name of each of a function's parameters, and whether it must be given."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # It is not callable, or has no signature.
        return {}
    return {_KEYWORDS if p.kind == p.VAR_KEYWORD else p.name: p.default is p.empty for p in found}


@contextmanager
def imported(given: Any) -> Iterator[Any]:
    """Import and yield what `FILE.py:NAME` or `MODULE:NAME` names. Yield other input unchanged."""
    with ExitStack() as stack:
        if (named := split_name(given)) and not Path(given).exists():
            place_of(named[0])
            try:
                given = stack.enter_context(loaded(*named))
            except Exception as error:
                raise InputError(reason(error)) from error
        yield given


@dataclass(frozen=True)
class Source:
    """A function that builds a sweep's scenarios. For a fixed scenario, it has no arguments."""

    build: Any

    def names(self, key: str) -> bool:
        """Return whether `key` is an argument of the scenario builder, or a scenario's field."""
        is_key = re.split(r"[.\[]", key)[0] in _SCENARIO_KEYS or re.match(r"cells[.\[]", key)
        return key in _parameters(self.build) or bool(is_key)

    def passes_on(self, key: str) -> bool:
        """Return whether the scenario builder accepts `key`, by name or in its `**keywords`."""
        return key.isidentifier() and bool({key, _KEYWORDS} & _parameters(self.build).keys())

    def at(self, point: Point) -> Scenario:
        """Build the scenario. Values that its builder does not accept override its fields."""
        arguments = {key: value for key, value in point.items() if self.passes_on(key)}
        changes = {key: value for key, value in point.items() if key not in arguments}
        try:
            scenario = load_scenario(self.build(**copy.deepcopy(arguments)))
            return scenario.replace(**changes) if changes else scenario
        except Exception as error:
            raise InputError(f"vary: with {point_text(point)}, {reason(error)}") from error


@dataclass(frozen=True)
class Contender:
    """One of the policies, learners or agents that a parameter sweep compares."""

    label: str
    given: Any
    is_learner: bool

    @classmethod
    def of(cls, label: str, given: Any, is_learner: bool = False) -> "Contender":
        found = cls(label, given, is_learner or list(_parameters(given))[:1] == ["task"])
        if not (found.learns or makes_policies(given)):
            require_policies({label: given})
        return found

    @property
    def is_agent(self) -> bool:
        return isinstance(self.given, str) and self.given in names(learns=True)

    @property
    def learns(self) -> bool:
        return self.is_learner or self.is_agent

    @property
    def fitted_label(self) -> str:
        """The label under changing traffic. A solver solves only a fitted model, and says so."""
        is_solver = isinstance(self.given, str) and self.given.split("+")[0] in ("optimal", "spia")
        is_claim = is_solver and "fitted" not in self.label.lower()
        return f"fitted-{self.label}" if is_claim else self.label

    def with_its_function(self) -> "Contender":
        """Return a copy with its `FILE.py:NAME` imported, if that function has settings to vary."""
        with imported(self.given) as function:
            found = Contender.of(self.label, function, self.is_learner)
        return found if found.settings() else self

    def settings(self) -> dict[str, bool]:
        """Return the names of this policy's hyperparameters, each with whether it is required."""
        if self.is_agent:
            defaults = agent_entry(self.given).load().defaults(load_scenario("tiny").network)
            return dict.fromkeys(vars(defaults), False)
        has_settings = self.is_learner or makes_policies(self.given)
        return dict(list(_parameters(self.given).items())[1:]) if has_settings else {}

    def keys_among(self, keys: Collection[str], source: Source) -> dict[str, str]:
        """Map each swept parameter that applies to this policy to the name of its own setting."""
        settings, taken = self.settings(), {}
        for key in keys:
            entry, _, name = key.rpartition(".")
            if entry:
                is_offered = entry == self.label or (self.is_agent and entry == self.given)
            elif name in settings:
                is_offered = settings[name] or not source.names(key)
            else:
                is_offered = not (source.names(key) or source.passes_on(key))
            if is_offered and {name, _KEYWORDS} & settings.keys():
                taken[key] = name
        return taken

    def jobs(self, scenario: Scenario, settings: Point, usual: Entries) -> list[Job]:
        """Return the jobs that train and score this policy on `scenario` with these settings."""
        if self.is_agent:
            changes = {self.given: settings}
            entries = replace(usual, agents={self.label: self.given}, settings=changes)
        else:
            given = partial(self.given, **copy.deepcopy(settings)) if settings else self.given
            entries = (
                replace(usual, learners={self.label: prepared(given)})
                if self.is_learner
                else replace(usual, policies={self.label: given})
            )
        (jobs,) = planned_rows(scenario, entries).values()
        # The settings enter each job's key, so that one entry's points do not share their results.
        return jobs if self.is_agent else [replace(job, changed_settings=settings) for job in jobs]


def scenario_keys(keys: Collection[str], source: Source, contenders: list[Contender]) -> list[str]:
    """Return the swept parameters that change the scenario, and refuse any that nothing accepts."""
    taken = {key for each in contenders for key in each.keys_among(keys, source)}
    own = [key for key in keys if source.names(key) or (source.passes_on(key) and key not in taken)]
    for key in (key for key in keys if key not in own and key not in taken):
        if key == SEED:
            raise InputError(
                "vary: `seed` is an argument of a function that builds a scenario, and none takes "
                "it here. To train several times, give `seeds`. For more arrivals, give more runs."
            )
        settings = [
            f"{each.label}.{name}" if "." in key else name
            for each in contenders
            for name in each.settings()
        ]
        allowed = dict.fromkeys([*_parameters(source.build), *settings, *_SCENARIO_KEYS])
        raise InputError(f"vary: unknown key {quoted(key)}. {choices(key, allowed)}")
    return own
