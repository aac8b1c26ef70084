"""The learning track: tasks whose envs count every step, and the regret of a learner in them."""
