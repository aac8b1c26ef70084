"""Scenarios, each a network together with its traffic: their definition, checks and loading."""

from hetcast_gym.scenario.definition import Scenario
from hetcast_gym.scenario.loading import ScenarioLike, load_scenario

__all__ = ["Scenario", "ScenarioLike", "load_scenario"]
