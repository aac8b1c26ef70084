"""Reinforcement-learning agents for HetCast, and adapters for Stable-Baselines3.

This package needs the `agents` extra.
"""

from hetcast_agents.sb3.team_vec_env import TeamVecEnv
from hetcast_agents.sb3.vec_env import HetCastVecEnv
from hetcast_agents.shared.envs import NetworksVecEnv
from hetcast_agents.shared.policy import SharedQueuePolicy

__all__ = ["HetCastVecEnv", "NetworksVecEnv", "SharedQueuePolicy", "TeamVecEnv"]
