from functools import partial

import numpy as np
import pytest
import torch

from hetcast_agents import HetCastVecEnv
from hetcast_agents.common.seeding import seeded
from hetcast_agents.shared.agent import SharedSettings
from hetcast_agents.shared.team import TeamPPO
from hetcast_gym import action_to_schedule, load_scenario
from obvious import WIDER

EVERYTHING = WIDER["everything"]["scenario"]


@pytest.mark.parametrize("scenario", ["two-cells", EVERYTHING, "caching"])
def test_the_trained_teams_stations_play_what_training_plays(scenario):
    scenario = load_scenario(scenario)
    with seeded(0):
        make_env = partial(HetCastVecEnv, scenario=scenario)
        agent = TeamPPO(scenario.network, make_env, SharedSettings(envs=4, twins=1))
        for weights in agent._policy.actor.parameters():
            weights.data.normal_(std=0.1)
    env, team, sent = agent._envs(0), agent.policy(), 0
    agent._policy._sizes = torch.tensor(env.action_space.nvec)
    env.seed(0)
    seen = env.reset()
    for _ in range(30):
        seen["rates"][:] = agent._policy.actor.rates.numpy()
        with torch.no_grad():
            actions = agent._policy({k: torch.tensor(v) for k, v in seen.items()}, True)[0].numpy()
        shown = {key: seen[key] for key in ("queues", "cached") if key in seen}
        schedules = team(shown)
        np.testing.assert_equal(schedules, action_to_schedule(scenario, actions, "factored"))
        seen, sent = env.step(actions)[0], sent + schedules.any()
    assert sent > 10
