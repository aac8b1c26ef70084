"""The `set-ppo` agent: PPO with a permutation-equivariant neural network over the queues."""
