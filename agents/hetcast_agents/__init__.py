"""RL agents and their training. This package needs the `agents` extra."""

from hetcast_agents.shared.envs import NetworksVecEnv
from hetcast_agents.shared.policy import SharedQueuePolicy
from hetcast_agents.vec_env import HetCastVecEnv

__all__ = ["HetCastVecEnv", "NetworksVecEnv", "SharedQueuePolicy"]
