"""The interface that every agent implements, and helpers for agents' settings."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Protocol

from pydantic import ConfigDict, Field, ValidationError

from hetcast_gym import InputError, Policy
from hetcast_gym.internal import Network
from hetcast_gym.support import Array, quoted, require_choice

MakeEnv = Callable[..., Any]
"""A factory, `make_env(num_envs, **keywords)`, that returns a `HetCastVecEnv`. An agent calls it
once. Agents that do not use Stable-Baselines3 step the Gymnasium vector env in its `native`."""
FINITE = ConfigDict(allow_inf_nan=False)
Share = Annotated[float, Field(ge=0, lt=1)]
Width = Annotated[int, Field(ge=1, le=4096)]
Memory = Annotated[int, Field(ge=1, le=10_000_000)]
LONGEST_RUN = 24_000
"""The most slots that one scoring run of a neural policy may last. A call to such a policy takes
about a millisecond, so scoring stops here even if the cost has not reached steady state."""
# Settings that need an array of more elements than this (2 GB of float32) are refused.
_MAX_NUMBERS = 500_000_000


class Agent(Protocol):
    """The interface of a trainable agent.

    An agent is given the radio network's structure and costs, but not the request rates. It
    experiences the traffic only through the envs that it creates with `make_env`.
    """

    stride: int
    """The number of steps in one rollout or update. `learn` must be given a multiple of it."""
    any_network: ClassVar[bool]
    """Whether the trained weights work on any radio network, whatever its size and shape."""

    @staticmethod
    def defaults(network: Network) -> Any:
        """Return the default settings for `network`, as a frozen dataclass with a `steps` field."""

    def __init__(self, network: Network, make_env: MakeEnv, settings: Any) -> None: ...

    def learn(self, done: int, steps: int, seed: int) -> None:
        """Train for `steps` more steps, after `done` earlier steps. Reset the envs first.

        Only what `state()` returns may carry over between calls, so that a run can be resumed.
        """

    def policy(self) -> Policy:
        """Return the policy that the agent has learned so far."""

    def state(self, *, training: bool) -> dict[str, Array]:
        """Return the weights as arrays. If `training`, add everything needed to resume training."""

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None:
        """Load arrays that `state` returned for the same value of `training`."""


def configured(kind: type[Agent], network: Network, changes: Mapping[str, Any]) -> Any:
    """Return the agent's default settings with `changes` applied.

    An agent may have a static method `implied(changes)`, which gives other defaults to go with
    them.
    """
    implied = kind.implied(changes) if hasattr(kind, "implied") else {}
    return overridden(kind.defaults(network), {**implied, **changes})


def overridden(settings: Any, changes: Mapping[str, Any]) -> Any:
    """Return a validated copy of `settings` with `changes` applied.

    Values may be strings, as they are on the command line.
    """
    names = [field.name for field in dataclasses.fields(settings)]
    for name in changes:
        require_choice("setting", name, names)
    try:
        return dataclasses.replace(settings, **changes)
    except ValidationError as failure:
        error = failure.errors()[0]
        raise InputError(
            f"Setting {error['loc'][0]}: {error['msg'].lower()}, not {quoted(error['input'])}."
        ) from None


def require_room(setting: str, numbers: int) -> None:
    """Raise `InputError`, naming `setting`, if an array of `numbers` elements is too large."""
    if numbers > _MAX_NUMBERS:
        raise InputError(
            f"Setting {setting}: training would store {numbers:,} numbers on this network, past "
            f"the limit of {_MAX_NUMBERS:,}. Lower this setting."
        )
