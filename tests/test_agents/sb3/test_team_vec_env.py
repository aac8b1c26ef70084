from hetcast_agents import TeamVecEnv


def test_a_team_vec_env_takes_options_attributes_and_a_render_mode():
    env = TeamVecEnv(2, "tiny", render_mode="rgb_array")
    env.set_options([{}, {}, {"queues": [[5, 0], [0, 0]]}, {}])
    assert env.reset()[:, 0].tolist() == [0, 0, 0.5, 0]
    env.set_attr("continuing", True)
    assert env.reset()[2, 0] == 0.5
    assert env.render_mode == "rgb_array" and env.render().ndim == 3
    assert len(env.get_images()) == 4
