import pytest
from sb3_contrib import MaskablePPO

from hetcast_agents import HetCastVecEnv, TeamVecEnv
from hetcast_baselines import solve
from hetcast_bench import evaluate, load_policy, train
from hetcast_gym import InputError, load_scenario
from obvious_fading import REFERENCE

CHANNEL = {"power_factor": [0.2, 4], "transition": [[0.8, 0.2], [0.4, 0.6]]}
ALL_THREE = load_scenario(REFERENCE["bursty"]["scenario"])
ALL_THREE = ALL_THREE.replace(
    macro=ALL_THREE.to_dict()["macro"] | {"fading": CHANNEL, "queue_limit": [9, 7]}
)
IGNORES = "ignores the channel"


@pytest.mark.parametrize("agent", ["q-learning", "set-ppo", "mlp-ppo", "afterstate"])
@pytest.mark.usefixtures("shared_warm_starts")
def test_agents_train_under_fading(agent, tmp_path):
    steps, settings = {"q-learning": (150_000, {}), "afterstate": (400, {})}.get(
        agent, (4096, {"play": "most-likely"})
    )
    run = train(ALL_THREE, agent, tmp_path, steps=steps, settings=settings)
    assert (IGNORES in (run.score.note or "")) == (agent == "afterstate")
    if agent == "q-learning":
        steady = ALL_THREE.to_dict()["macro"] | {"fading": None}
        mean_power = ALL_THREE.replace(
            macro=steady | {"power": 4 * ALL_THREE.network.fading.mean_factors[0]}
        )
        assert run.score.average_cost < solve(mean_power).average_cost
        with pytest.raises(InputError, match="other power factors"):
            load_policy(mean_power, tmp_path)
        roomier = ALL_THREE.replace(queue_limit=8)
        assert evaluate(roomier, tmp_path).exact


@pytest.mark.parametrize(
    "make", [lambda: HetCastVecEnv(2, ALL_THREE, flat=True), lambda: TeamVecEnv(2, ALL_THREE)]
)
@pytest.mark.usefixtures("most_likely_actions")
def test_a_users_model_is_scored_with_or_without_its_env(make):
    model = MaskablePPO("MlpPolicy", make(), n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(16)
    with_env = evaluate(ALL_THREE, model).average_cost
    model.env = None
    assert evaluate(ALL_THREE, model).average_cost == with_env
