"""HetCast's scenarios and Gymnasium environments. Importing this registers the ids."""

import sys
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from hetcast_gym.migrations import MOVED_MODULES
from hetcast_gym.registration import register_envs

if TYPE_CHECKING:
    from hetcast_gym.public import *  # noqa: F403

__version__ = version("hetcast-gym")
__all__ = [
    "SUITE",
    "ArrivalProcess",
    "FlatObservation",
    "HetCastEnv",
    "HetCastVectorEnv",
    "InputError",
    "MaskInObservation",
    "Policy",
    "RateEstimates",
    "Scenario",
    "VectorFlatObservation",
    "VectorMaskInObservation",
    "VectorRateEstimates",
    "VectorReward",
    "VectorVectorReward",
    "action_masks",
    "action_to_schedule",
    "flat_observation",
    "layout_scenario",
    "load_scenario",
    "parallel_env",
    "random_scenario",
    "schedule_to_action",
]


def __getattr__(name: str) -> Any:
    """Import the public names on first use, since loading numba would slow every import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.public"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


sys.modules.update({old: sys.modules[new] for old, new in MOVED_MODULES.items()})
register_envs()
