"""`RateEstimates` and its vector form."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from hetcast_gym import (
    FlatObservation,
    InputError,
    RateEstimates,
    VectorRateEstimates,
    load_scenario,
)
from obvious import Scripted, keys_of


@pytest.mark.parametrize("name", ["two-cells", "dense"])
def test_the_estimates_come_near_the_true_rates(name):
    scenario = load_scenario(name).replace(queue_limit=400)
    env = VectorRateEstimates(
        gym.make_vec("HetCast-v0", 16, scenario=scenario, max_episode_steps=30)
    )
    env.reset(seed=0)
    for _ in range(600):
        seen = env.step(env.action_space.sample())[0]
    assert seen in env.observation_space
    truth = scenario.network.by_queue(scenario.rates)
    np.testing.assert_allclose(seen["rates"][:, 0].mean(axis=0), truth, rtol=0.05, atol=0.025)


def test_the_estimates_follow_the_arrivals_and_not_the_scenario():
    arrivals = np.zeros((400, 1, 2, 2), dtype=int)
    arrivals[:300, 0, 0, 0], arrivals[300:, 0, 0, 0], arrivals[:, 0, 1, 0] = 1, 5, 2
    keys = keys_of("tiny", popularity=[0.01, 0.99])
    env = RateEstimates(gym.make("HetCast-v0", scenario=keys, traffic=Scripted(arrivals)))
    env.reset(seed=0)
    for _ in arrivals:
        slow, fast = env.step(1)[0]["rates"]
    assert (slow[0, 0], fast[0, 0], slow[1, 0]) == pytest.approx((2, 5, 2), rel=0.06)
    assert slow[0, 1] < 0.01
    assert (env.reset()[0]["rates"][0] == slow).all()
    assert env.reset(seed=1)[0]["rates"].max() == pytest.approx(0.1)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_form_matches_single_ones(mode):
    options = {"max_episode_steps": 6}
    ours = VectorRateEstimates(gym.make_vec("HetCast-v0", 3, autoreset_mode=mode, **options))
    singles = [lambda: RateEstimates(gym.make("HetCast-v0", **options))] * 3
    theirs = gym.vector.SyncVectorEnv(singles, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=2)[0], dict(theirs.reset(seed=2)[0]))
    for actions in np.random.default_rng(0).integers(5, size=(30, 3)):
        (seen, *_, info), (expected, *_, their_info) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(seen, dict(expected))
        np.testing.assert_equal(
            list(info.get("final_obs", [])), list(their_info.get("final_obs", []))
        )


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_gymnasiums_checker_passes_and_other_observations_are_refused():
    check_env(RateEstimates(gym.make("HetCast-Dense-v0")), skip_render_check=True)
    with pytest.raises(InputError, match="plain queue matrix"):
        RateEstimates(FlatObservation(gym.make("HetCast-v0")))


def test_levels_follow_a_content_that_comes_and_goes():
    on = np.arange(1200) // 200 % 2
    arrivals = np.random.default_rng(0).poisson(1.0, (1200, 1, 2, 2))
    arrivals[..., 0] *= on[:, np.newaxis, np.newaxis]
    scenario = load_scenario("tiny").replace(queue_limit=50)
    env = RateEstimates(gym.make("HetCast-v0", scenario=scenario, traffic=Scripted(arrivals)), True)
    env.reset(seed=0)
    seen = [env.step(1 + slot % 2)[0] for slot in range(1200)]
    demand = np.array([each["levels"] * each["rates"][0].sum(axis=0) for each in seen])
    assert demand[820:1000, 0].mean() < 0.2
    np.testing.assert_allclose(demand[1020:].mean(axis=0), 2, rtol=0.15)
