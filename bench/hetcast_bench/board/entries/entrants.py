"""Load a policy from any form that a user may give: a name, a path, a model or a callable."""

import inspect
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hetcast_baselines import load_solution
from hetcast_baselines.internal import Told, playable
from hetcast_bench.board.entries.imports import is_users_file, loaded, place_of, split_name
from hetcast_bench.board.entries.registry import (
    REGISTRY,
    Entry,
    agent_entry,
    names,
    require_baseline,
)
from hetcast_gym import InputError, Policy, Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike, declared, require_policy
from hetcast_gym.support import needing_extra, quoted

_PER_BATCH_HINT = (
    "`per_batch(scenario, function)` makes a policy of a function of observations and masks."
)


@dataclass(frozen=True)
class Entrant:
    """A loaded policy, with the facts about it that its leaderboard row reports."""

    policy: Policy
    training_steps: int | None = None
    trusted: bool = True
    """False for a user's policy, whose claim to be stationary is tested before exact scoring."""
    told: Told = Told.UNDECLARED
    knows: str = Told.UNDECLARED.value
    """A description in words of what the policy was told about the scenario in advance."""
    learning: dict[str, Any] = field(default_factory=dict)
    """The learning curve, training time and any regret, if the policy was just trained."""

    def declaring(self, knows: str | None) -> "Entrant":
        """Return a copy labelled with `knows`, the user's statement of what the policy was told."""
        return replace(self, told=Told.of(knows), knows=knows) if knows else self

    def as_built_in(self, entry: Entry, scenario: Scenario) -> "Entrant":
        """Return a copy that records the prior knowledge of the built-in policy `entry`."""
        own_words = entry.learns and declared(self.policy).knows
        return replace(self, told=entry.told, knows=own_words or entry.knows(scenario))


def load_policy(scenario: ScenarioLike, policy: Any, *, wrap: Any = None) -> Policy:
    """Load a policy, as a function from batches of queue matrices to what each station sends.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: A baseline's name, a training run's folder, a saved solution, an SB3 model, a policy
            object, or a string `FILE.py:NAME` or `MODULE:NAME`. Such a string runs your code, in
            which `NAME(scenario)` must return a policy.
        wrap: For an SB3 model, a function from a HetCast env to the wrapped env that the model was
            trained on. The model then plays through those wrappers.

    Raises:
        InputError: If there is no such policy, or it does not fit the scenario.
    """
    return enter(load_scenario(scenario), policy, wrap).policy


def enter(scenario: Scenario, given: Any, wrap: Any = None) -> Entrant:
    if _is_sb3_model(given):
        return _from_model(scenario, given, wrap)
    if wrap is not None:
        raise InputError(f"wrap is for an SB3 model, and the policy is {quoted(given)}.")
    return locate(given)(scenario)


def locate(given: Any) -> Callable[[Scenario], Entrant]:
    """Check that `given` refers to a policy, and return a function that loads it for a scenario.

    The check runs none of the user's code.
    """
    if not isinstance(given, str | os.PathLike):
        return partial(_from_object, given)
    text = os.fspath(given)
    is_baseline = isinstance(given, str) and text in names(learns=False)
    if Path(text).is_dir() and not is_baseline:
        return partial(_from_run, Path(text))
    if text.endswith(".npz"):
        return partial(_from_solution, text)
    if named := split_name(text):
        place_of(named[0])
        return partial(_from_source, *named)
    if text.endswith(".zip"):
        raise InputError(
            f"Loading {text} would run whatever code is in it, so HetCast does not load it. Write "
            "a function NAME(scenario) that loads and returns the model, and give FILE.py:NAME."
        )
    if len(Path(text).parts) > 1 and not Path(text).exists():
        raise InputError(f"There is no run's folder {text}.")
    others = "Or give a run's folder, a saved solution, FILE.py:NAME or MODULE:NAME."
    require_baseline(text, "policy", others)
    return partial(_from_registry, REGISTRY[text])


def _from_registry(entry: Entry, scenario: Scenario) -> Entrant:
    entry.support.require(scenario)
    return Entrant(entry.load()(scenario)).as_built_in(entry, scenario)


def _from_solution(file: str, scenario: Scenario) -> Entrant:
    return Entrant(load_solution(file, scenario).policy).as_built_in(REGISTRY["optimal"], scenario)


def _from_run(folder: Path, scenario: Scenario) -> Entrant:
    with needing_extra("agents"):
        from hetcast_agents.internal import load_weights, read_record

    entry = agent_entry(read_record(folder).agent)
    policy, steps = load_weights(folder, entry.load(), scenario)
    return Entrant(policy, steps).as_built_in(entry, scenario)


def _is_sb3_model(given: Any) -> bool:
    return hasattr(given, "predict") and hasattr(given, "num_timesteps")


def _from_model(scenario: Scenario, model: Any, wrap: Any) -> Entrant:
    from hetcast_agents.internal import model_policy

    policy = model_policy(scenario, model, getattr(model, "wrap", None) if wrap is None else wrap)
    knows = declared(model).knows or declared(policy).knows
    return Entrant(policy, int(model.num_timesteps)).declaring(knows)


def _from_object(given: Any, scenario: Scenario) -> Entrant:
    if _is_sb3_model(given):
        return _from_model(scenario, given, None)
    require_policy(given)
    given = playable(scenario.network, given)
    if needs_more_arguments(given):
        raise InputError(f"A policy takes one argument, a batch of queues. {_PER_BATCH_HINT}")
    about = declared(given)
    return Entrant(given, about.training_steps, trusted=False).declaring(about.knows)


def _from_source(source: str, name: str, scenario: Scenario) -> Entrant:
    with loaded(source, name) as make:
        if _required(make) == ["task"]:
            raise InputError(f"{name} takes a task, so enter it with --learner, or in learners.")
        if needs_more_arguments(make):
            raise InputError(
                f"{name} must take a scenario alone, and return a policy. {_PER_BATCH_HINT}"
            )
        # The user's code gets a copy of the scenario, so that it cannot alter the original.
        return _from_object(make(scenario.replace()), scenario)


def needs_more_arguments(function: Any) -> bool:
    """Return whether `function` has more than one required positional parameter."""
    return len(_required(function)) > 1


def _required(function: Any) -> list[str]:
    """Return the names of the positional parameters of `function` that have no default."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return []
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = signature.parameters.values()
    return [
        each.name for each in parameters if each.kind in positional and each.default is each.empty
    ]


def reason(error: BaseException) -> str:
    """Return a short message for `error`, with the file and line in the user's code, if any."""
    if isinstance(error, InputError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if is_users_file(frame.filename)]
    place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {str(error)[:500]}{place}"
