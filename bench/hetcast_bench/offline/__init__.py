"""Datasets for offline RL."""
