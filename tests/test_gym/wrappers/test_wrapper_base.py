"""What all observation wrappers share: matching vector forms, and errors on misuse."""

import gymnasium as gym
import numpy as np
import pytest

from hetcast_gym import (
    FlatObservation,
    HetCastEnv,
    HetCastVectorEnv,
    InputError,
    MaskInObservation,
    RateEstimates,
    VectorFlatObservation,
    VectorRateEstimates,
)
from obvious_caching import CACHING

CHURN = CACHING["churn"]["scenario"]


@pytest.mark.parametrize(
    ("wrapper", "twin"),
    [(FlatObservation, VectorFlatObservation), (RateEstimates, VectorRateEstimates)],
)
def test_wrappers_and_their_vector_forms_agree_with_changing_caches(wrapper, twin):
    one, many = wrapper(HetCastEnv(CHURN)), twin(HetCastVectorEnv(1, CHURN))
    one.reset(seed=1), many.reset(seed=1), one.action_space.seed(0)
    for _ in range(50):
        action = one.action_space.sample()
        seen = one.step(action)[0]
        assert seen in one.observation_space
        batch = gym.vector.utils.iterate(many.observation_space, many.step([action])[0])
        np.testing.assert_equal(seen, next(batch))
    masked = MaskInObservation(HetCastEnv(CHURN))
    assert masked.reset(seed=0)[0] in masked.observation_space


def test_wrappers_say_what_is_wrong():
    with pytest.raises(InputError, match="tianshou"):
        MaskInObservation(gym.make("HetCast-v0"), "tianshu")
    with pytest.raises(InputError, match="without Vector"):
        VectorFlatObservation(gym.make("HetCast-v0"))
    with pytest.raises(InputError, match="plain queue matrix"):
        VectorFlatObservation(VectorFlatObservation(gym.make_vec("HetCast-v0", 2)))
