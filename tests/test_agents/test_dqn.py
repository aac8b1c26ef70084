from functools import partial

from hetcast_agents import HetCastVecEnv
from hetcast_agents.common.seeding import seeded
from hetcast_agents.dqn import DQN
from hetcast_gym import load_scenario


def test_dqn_masks_exploration_choices_and_targets():
    scenario = load_scenario("two-cells")
    with seeded(0):
        agent = DQN(
            scenario.network,
            partial(HetCastVecEnv, scenario=scenario),
            DQN.defaults(scenario.network),
        )
        agent.learn(0, 2000, 0)
    batch = agent.model.replay_buffer.sample(1000)
    assert batch.observations["action_mask"].gather(1, batch.actions).all()
    masked = batch.next_observations["action_mask"] == 0
    assert masked.any()
    assert (agent.model.q_net_target(batch.next_observations).isinf() == masked).all()
