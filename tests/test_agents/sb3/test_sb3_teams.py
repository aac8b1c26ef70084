from functools import partial

import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from hetcast_agents import TeamVecEnv
from hetcast_agents.common.seeding import seeded
from hetcast_baselines import Simulation, simulate
from hetcast_baselines.evaluation.locality import is_local
from hetcast_bench import evaluate, load_policy
from hetcast_gym import load_scenario, parallel_env
from obvious import WIDER

pytestmark = pytest.mark.usefixtures("most_likely_actions")
SHORT = Simulation(2, 60, 0, seed=0)
EVERYTHING = WIDER["everything"]["scenario"]


@pytest.mark.parametrize("scenario", ["two-cells", "dense", "caching"])
def test_the_uniform_env_and_the_vec_env_play_as_the_plain_team_does(scenario):
    plain, uniform = parallel_env(scenario), parallel_env(scenario, uniform=True)
    rows, network = TeamVecEnv(2, scenario), load_scenario(scenario).network
    rows.seed(3), rows.reset(), plain.reset(seed=4), uniform.reset(seed=4)
    (stations, contents), rng = network.shape, np.random.default_rng(0)
    for _ in range(40):
        wide = rng.integers(contents + 1, size=(2 * stations, *rows.action_space.shape))
        second = dict(zip(plain.agents, wide[stations:], strict=True))
        own = {
            agent: np.ravel(action)[: np.size(plain.action_space(agent).sample())]
            for agent, action in second.items()
        }
        expected, rewards, *_ = plain.step(own)
        seen, same_rewards, _, _, infos = uniform.step(second)
        by_row, row_rewards, *_ = rows.step(wide)
        assert rewards == same_rewards
        assert row_rewards[stations:] == pytest.approx(rewards["macro"])
        for n, agent in enumerate(plain.agents):
            queues, mask = expected[agent]["observation"], expected[agent]["action_mask"]
            queues = queues["queues"] if network.caches_change else queues
            assert seen[agent][:contents] * network.queue_limit == pytest.approx(queues)
            assert seen[agent][-stations:].tolist() == np.eye(stations)[n].tolist()
            assert (seen[agent] == by_row[stations + n]).all()
            ours = infos[agent]["action_mask"].ravel()
            assert (ours == rows.action_masks()[stations + n]).all()
            assert (ours[: len(mask)] == mask).all()
            assert not ours[len(mask) :].reshape(-1, contents + 1)[:, 1:].any()


def test_a_truncated_team_gets_its_last_observations():
    rows, whole = (TeamVecEnv(2, "tiny", max_episode_steps=steps) for steps in (2, None))
    for env in (rows, whole):
        env.seed(0), env.reset(), env.step(np.zeros(4, int))
    _, _, dones, infos = rows.step(np.zeros(4, int))
    assert dones.all() and all(info["TimeLimit.truncated"] for info in infos)
    last = [info["terminal_observation"] for info in infos]
    np.testing.assert_equal(last, whole.step(np.zeros(4, int))[0])


@pytest.mark.parametrize(
    ("algorithm", "wrap", "scenario"),
    [
        (partial(MaskablePPO, "MlpPolicy"), lambda env: env, EVERYTHING),
        (
            partial(MaskablePPO, "MlpPolicy"),
            lambda env: VecFrameStack(VecNormalize(env), 3),
            "small",
        ),
        (partial(RecurrentPPO, "MlpLstmPolicy"), VecNormalize, "small"),
    ],
)
def test_a_teams_model_is_scored_as_it_plays_in_its_env(algorithm, wrap, scenario):
    env = wrap(TeamVecEnv(2, scenario, max_episode_steps=None))
    model = algorithm(env, n_steps=8, batch_size=16, n_epochs=1, seed=0).learn(16)
    with seeded(0):
        model.policy.action_net.weight.data.normal_()
    score = evaluate(scenario, model, SHORT, exact=False)
    assert score.knows == "a team, with local observations" and is_local(
        load_policy(scenario, model)
    )
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = normalizer.norm_reward = False
    env.seed(SHORT.run_seeds[0])
    seen, state, cost = env.reset(), None, 0
    for _ in range(SHORT.slots):
        masks = (
            {"action_masks": env.unwrapped.action_masks()} if isinstance(model, MaskablePPO) else {}
        )
        actions, state = model.predict(seen, state, deterministic=True, **masks)
        seen, rewards, *_ = env.step(actions)
        cost -= rewards[0] / SHORT.slots
    assert simulate(scenario, load_policy(scenario, model), SHORT).run_costs[0] == pytest.approx(
        cost
    )


@pytest.mark.parametrize(("observe", "frames"), [("local", 1), ("local", 3), ("global", 2)])
def test_a_teams_zip_is_known_by_its_spaces(observe, frames, tmp_path):
    env = TeamVecEnv(1, "tiny", observe=observe)
    env = VecFrameStack(env, frames) if frames > 1 else env
    model = MaskablePPO("MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=1, seed=0).learn(16)
    model.save(tmp_path / "team")
    live, loaded = (load_policy("tiny", m) for m in (model, MaskablePPO.load(tmp_path / "team")))
    assert simulate("tiny", live, SHORT) == simulate("tiny", loaded, SHORT)
    assert is_local(loaded) == (observe == "local")


def test_a_team_keeps_its_scale_under_another_queue_limit():
    tiny = load_scenario("tiny")
    model = MaskablePPO("MlpPolicy", TeamVecEnv(1, tiny), seed=0)
    model.policy.mlp_extractor.policy_net[0].weight.data *= 30
    queues = np.random.default_rng(0).integers(6, size=(200, 2, 2)) * tiny.network.queues.exists
    own, roomier = (load_policy(s, model)(queues) for s in (tiny, tiny.replace(queue_limit=400)))
    np.testing.assert_equal(own, roomier)
