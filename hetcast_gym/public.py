"""The public names of `hetcast_gym`, which that package imports on first use."""

from hetcast_gym.envs.conversions import action_masks, action_to_schedule, schedule_to_action
from hetcast_gym.envs.single import HetCastEnv
from hetcast_gym.envs.vector import HetCastVectorEnv
from hetcast_gym.model.policy import Policy
from hetcast_gym.scenario import Scenario, load_scenario
from hetcast_gym.scenario.builtin import SUITE
from hetcast_gym.scenario.generator import random_scenario
from hetcast_gym.scenario.layouts import layout_scenario
from hetcast_gym.support import InputError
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
