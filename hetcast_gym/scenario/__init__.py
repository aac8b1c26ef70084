"""Scenarios: their keys and checks, the built-in ones, and replayed requests."""

from hetcast_gym.scenario.definition import Scenario
from hetcast_gym.scenario.loading import ScenarioLike, load_scenario

__all__ = ["Scenario", "ScenarioLike", "load_scenario"]
