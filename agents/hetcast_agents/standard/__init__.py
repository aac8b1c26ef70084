"""Standard RL algorithms, which see only an env's observations, action masks and rewards."""
