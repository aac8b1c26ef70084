"""Adapters for Stable-Baselines3 (SB3): `VecEnv` classes, and SB3 models as HetCast policies."""
