"""RL agents and their training. This package needs the `agents` extra."""

from hetcast_agents.vec_env import HetCastVecEnv

__all__ = ["HetCastVecEnv"]
