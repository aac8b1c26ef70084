import numpy as np
import pytest
from sb3_contrib import MaskablePPO

from hetcast_agents import HetCastVecEnv
from hetcast_baselines import Simulation, simulate
from hetcast_bench import evaluate, load_policy, train
from hetcast_gym import InputError, load_scenario
from obvious_caching import CACHING
from shared_helpers import quick_settings

CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])
SHORT = Simulation(2, 200, 0, seed=0)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.usefixtures("most_likely_actions")
def test_an_sb3_model_trains_on_the_vec_env_and_is_scored(flat, tmp_path):
    envs = HetCastVecEnv(2, SCENARIO, flat=flat, max_episode_steps=20)
    model = MaskablePPO("MlpPolicy" if flat else "MultiInputPolicy", envs, n_steps=32, seed=0)
    live = evaluate(SCENARIO, model.learn(64))
    model.save(tmp_path / "model")
    assert (
        evaluate(SCENARIO, MaskablePPO.load(tmp_path / "model")).average_cost == live.average_cost
    )
    assert live.gap > 0 and "fetches" in envs.step(np.zeros(2, int))[3][0]
    envs.seed(0)
    envs.set_options([{"cached": [[1, 1], [0, 1]]}, {}])
    seen = envs.reset()
    assert (seen[:, -2:] if flat else seen["cached"][:, 1]).tolist() == [[0, 1], [1, 0]]


def test_our_agents_train_or_say_why_not(tmp_path):
    run = train(
        SCENARIO, "mlp-ppo", tmp_path / "mlp-ppo", steps=20_000, settings=quick_settings("mlp-ppo")
    )
    assert run.score.average_cost < CASE["with_the_best_fixed_caches"]
    pretrained = simulate(SCENARIO, load_policy(SCENARIO, "pretrained"), SHORT)
    assert pretrained.average_cost < CASE["with_the_best_fixed_caches"]
    with pytest.raises(InputError, match="does not support caches that change"):
        train(SCENARIO, "afterstate", tmp_path / "afterstate")
