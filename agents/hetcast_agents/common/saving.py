"""Converting weights and optimiser state to and from plain arrays, so that no file needs pickle."""

from collections.abc import Mapping

import numpy as np
import torch

from hetcast_gym.support import Array


def module_state(name: str, module: torch.nn.Module) -> dict[str, Array]:
    return {f"{name}.{key}": value.numpy() for key, value in module.state_dict().items()}


def restore_module(name: str, module: torch.nn.Module, state: Mapping[str, Array]) -> None:
    for key, tensor in module.state_dict().items():
        restore_array(tensor.numpy(), state, f"{name}.{key}")


def restore_array(target: Array, state: Mapping[str, Array], key: str) -> None:
    """Copy `state[key]` into `target`, after checking its shape and that it is finite."""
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
