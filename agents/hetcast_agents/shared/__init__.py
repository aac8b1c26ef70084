"""PPO with one small policy that all queues share, and so for networks of any size."""
