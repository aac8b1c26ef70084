"""HetCast's scenarios and Gymnasium environments. Importing this registers the ids."""

import sys
from importlib.metadata import version

import gymnasium

from hetcast_gym.envs.conversions import action_masks, action_to_schedule, schedule_to_action
from hetcast_gym.envs.single import HetCastEnv
from hetcast_gym.envs.vector import HetCastVectorEnv
from hetcast_gym.model.policy import Policy
from hetcast_gym.scenario import Scenario, load_scenario
from hetcast_gym.scenario.builtin import IDS, SUITE
from hetcast_gym.scenario.generator import random_scenario
from hetcast_gym.scenario.layouts import layout_scenario
from hetcast_gym.support import InputError
from hetcast_gym.support.migrations import MOVED_MODULES
from hetcast_gym.teams import parallel_env
from hetcast_gym.traffic import ArrivalProcess
from hetcast_gym.wrappers import (
    FlatObservation,
    MaskInObservation,
    RateEstimates,
    VectorFlatObservation,
    VectorMaskInObservation,
    VectorRateEstimates,
    VectorReward,
    VectorVectorReward,
    flat_observation,
)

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

sys.modules.update({old: sys.modules[new] for old, new in MOVED_MODULES.items()})

for _id, _scenario in IDS.items():
    gymnasium.register(
        _id,
        entry_point="hetcast_gym:HetCastEnv",
        vector_entry_point="hetcast_gym:HetCastVectorEnv",
        max_episode_steps=1000,
        kwargs={"scenario": _scenario},
    )
