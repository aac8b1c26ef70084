"""Observation and reward wrappers, each with a form for single envs and one for vector envs."""

from hetcast_gym.wrappers.estimates import RateEstimates, VectorRateEstimates
from hetcast_gym.wrappers.flat import FlatObservation, VectorFlatObservation, flat_observation
from hetcast_gym.wrappers.masked import MaskInObservation, VectorMaskInObservation
from hetcast_gym.wrappers.vector_reward import VectorReward, VectorVectorReward

__all__ = [
    "FlatObservation",
    "MaskInObservation",
    "RateEstimates",
    "VectorFlatObservation",
    "VectorMaskInObservation",
    "VectorRateEstimates",
    "VectorReward",
    "VectorVectorReward",
    "flat_observation",
]
