import warnings

import pytest
from pettingzoo.test import parallel_api_test

from hetcast_gym import InputError, parallel_env


@pytest.mark.parametrize("observe", ["local", "global"])
@pytest.mark.parametrize("scenario", ["small", "dense", "caching"])
def test_uniform_spaces_are_one_flat_box_and_one_action_space(scenario, observe):
    env = parallel_env(scenario, observe=observe, uniform=True)
    for space_of in (env.observation_space, env.action_space):
        assert all(space_of(agent) == space_of("macro") for agent in env.possible_agents)
    assert len(env.observation_space("macro").shape) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(env, num_cycles=30)


def test_wrong_uniform_actions_are_named():
    env = parallel_env("dense", uniform=True)
    env.reset(seed=0)
    idle = dict.fromkeys(env.agents, (0, 0))
    for wrong in ({"cell_3": 0}, {"cell_3": (0, 51)}, {"macro": (0.5, 0)}):
        with pytest.raises(InputError, match="MultiDiscrete"):
            env.step(idle | wrong)
