"""What an agent is, and the helpers that agents share."""

import dataclasses
import random
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, Protocol

import numpy as np
import torch
from pydantic import ConfigDict, Field, ValidationError
from torch.distributions import Distribution

from hetcast_agents.vec_env import HetCastVecEnv
from hetcast_gym import InputError, Policy
from hetcast_gym.internal import Network
from hetcast_gym.support import Array, quoted, require_choice

MakeEnv = Callable[..., HetCastVecEnv]
"""`make_env(num_envs, **keywords)`. Agents that do not use SB3 step its `native` env."""
FINITE = ConfigDict(allow_inf_nan=False)
Share = Annotated[float, Field(ge=0, lt=1)]
Width = Annotated[int, Field(ge=1, le=4096)]
Memory = Annotated[int, Field(ge=1, le=10_000_000)]
_MOST_NUMBERS = 500_000_000
_GLOBAL_STATE = threading.RLock()


class Agent(Protocol):
    """Knows the network, and meets the traffic only through the envs that it makes."""

    stride: int
    """`learn` takes a multiple of this many steps."""

    @staticmethod
    def defaults(network: Network) -> Any:
        """The settings: a frozen dataclass with a `steps` field."""

    def __init__(self, network: Network, make_env: MakeEnv, settings: Any) -> None: ...

    def learn(self, done: int, steps: int, seed: int) -> None:
        """Take `steps` more steps, from fresh envs. Only `state()` may carry over between calls."""

    def policy(self) -> Policy: ...

    def state(self, *, training: bool) -> dict[str, Array]:
        """The weights; if `training`, also all else that `learn` needs to go on."""

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None: ...


def configured(
    kind: type[Agent], network: Network, changes: Mapping[str, Any]
) -> tuple[type[Agent], Any]:
    """The class and the settings that `changes` ask for. An agent with a `variant` has several."""
    if hasattr(kind, "variant"):
        kind, changes = kind.variant(network, changes)
    return kind, overridden(kind.defaults(network), changes)


def overridden(settings: Any, changes: Mapping[str, Any]) -> Any:
    """Settings with `changes` applied; values may be text, as on the command line."""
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
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"Setting {setting}: it would hold {numbers:,} numbers on this network, past the limit "
            f"of {_MOST_NUMBERS:,}. Lower it."
        )


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """SB3 draws from the global generators: seed them for this block, and then put them back.

    One torch thread is faster for networks this small, and gives the same sums on any core count.
    """
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]), one_thread():
        python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
        validating = Distribution._validate_args
        Distribution.set_default_validate_args(False)  # a quarter of PPO's time on `city`
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.manual_seed(seed)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(validating)
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def module_state(name: str, module: torch.nn.Module) -> dict[str, Array]:
    return {f"{name}.{key}": value.numpy() for key, value in module.state_dict().items()}


def restore_module(name: str, module: torch.nn.Module, state: Mapping[str, Array]) -> None:
    for key, tensor in module.state_dict().items():
        restore_array(tensor.numpy(), state, f"{name}.{key}")


def restore_array(target: Array, state: Mapping[str, Array], key: str) -> None:
    stored = state[key]
    if stored.shape != target.shape or not np.isfinite(stored).all():
        raise ValueError(f"{key} should be finite numbers of shape {target.shape}")
    target[...] = stored


def optimizer_state(optimizer: torch.optim.Optimizer) -> dict[str, Array]:
    moments = optimizer.state_dict()["state"]
    return {f"optimizer.{i}.{key}": moments[i][key].numpy() for i in moments for key in moments[i]}


def restore_optimizer(optimizer: torch.optim.Optimizer, state: Mapping[str, Array]) -> None:
    moments: dict[int, dict[str, torch.Tensor]] = {}
    for name in state:
        if name.startswith("optimizer."):
            _, index, key = name.split(".")
            moments.setdefault(int(index), {})[key] = torch.tensor(state[name])
    optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
