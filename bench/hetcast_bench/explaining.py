"""The public function `explain`, which breaks a policy's excess cost down into its causes."""

from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import Explanation, checked_simulation
from hetcast_bench.board.entries.entrants import load_policy
from hetcast_bench.board.running.details import explanation_of
from hetcast_gym import load_scenario
from hetcast_gym.internal import ScenarioLike


def explain(
    scenario: ScenarioLike, policy: Any, simulation: Simulation | None = None
) -> Explanation:
    """Break a policy's excess cost down into its causes. Print the result, or read its `parts`.

    On a network that can be solved exactly, the gap to the optimum is split by *mistake*: an action
    that the policy took where another action was optimal. This split is exact for a stationary
    policy. On other networks, the policy is compared with the `index` baseline on the same
    arrivals, and the difference is split by cost term, by station and by content.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: Anything that `load_policy` takes.
        simulation: The number, length and seed of the runs, if the policy is simulated.

    Returns:
        The `reference` and its `reference_cost`, the policy's `extra_cost` and `gap`, and the
        `parts`. Each part has a `kind`, a `description`, its `cost` and `share`, and for a mistake
        a `typical_state`. The parts of one kind add up to `extra_cost`.

    Raises:
        InputError: If the policy cannot be loaded, or returns an infeasible schedule.
    """
    scenario, simulation = load_scenario(scenario), checked_simulation(simulation)
    return explanation_of(scenario, load_policy(scenario, policy), simulation)
