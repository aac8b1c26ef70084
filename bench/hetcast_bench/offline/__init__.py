"""Recording datasets for offline reinforcement learning, in Minari's format."""
