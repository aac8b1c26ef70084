from agent_helpers import agent_on, trained


def test_dqn_masks_exploration_choices_and_targets():
    agent = trained(agent_on("two-cells", "dqn", {"steps": 1400}))
    batch = agent.model.replay_buffer.sample(1000)
    assert batch.observations["action_mask"].gather(1, batch.actions).all()
    masked = batch.next_observations["action_mask"] == 0
    assert masked.any()
    assert (agent.model.q_net_target(batch.next_observations).isinf() == masked).all()
