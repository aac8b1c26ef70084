import numpy as np
import pytest
import torch
from agent_helpers import agent_on

from hetcast_agents import SharedQueuePolicy
from hetcast_agents.common.seeding import seeded
from hetcast_gym import action_to_schedule, load_scenario
from obvious import WIDER

EVERYTHING = WIDER["everything"]["scenario"]


@pytest.mark.parametrize("scenario", ["two-cells", EVERYTHING, "caching"])
def test_the_trained_teams_stations_play_what_training_plays(scenario):
    scenario = load_scenario(scenario)
    agent = agent_on(scenario, "team-ppo", {"envs": 4, "twins": 1})
    with seeded(0):
        for weights in agent.actor.parameters():
            weights.data.normal_(std=0.1)
    env, team, sent = agent._envs(0), agent.policy(), 0
    in_training = SharedQueuePolicy(env.observation_space, env.action_space, lambda _: 0.0)
    in_training.actor = agent.actor
    env.seed(0)
    seen = env.reset()
    for _ in range(30):
        seen["rates"][:] = agent.actor.rates.numpy()
        with torch.no_grad():
            actions = in_training({k: torch.tensor(v) for k, v in seen.items()}, True)[0].numpy()
        shown = {key: seen[key] for key in ("queues", "cached") if key in seen}
        schedules = team(shown)
        np.testing.assert_equal(schedules, action_to_schedule(scenario, actions, "factored"))
        seen, sent = env.step(actions)[0], sent + schedules.any()
    assert sent > 10
