"""Explicit transition matrices and costs, for outside MDP tools."""

from dataclasses import dataclass
from math import comb, prod
from typing import Any

import numpy as np

from hetcast_baselines.exact.laws import slot_moves
from hetcast_baselines.exact.layout import grid
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.model import network_model, policy_dtype
from hetcast_gym import Scenario, load_scenario
from hetcast_gym.internal import ScenarioLike
from hetcast_gym.support import Array, PathLike, write_archive


@dataclass(frozen=True, eq=False)
class ExplicitMDP:
    scenario: Scenario
    transitions: list[Any]
    """A SciPy CSR matrix `[state, next state]` for each joint action."""
    costs: Array
    """`[state, action]`. Tools that maximise reward need them negated."""
    states: Array
    """`[state, queue]`: the queue lengths."""

    def save(self, path: PathLike) -> None:
        """Write the actions' matrices stacked in one, which `scipy.sparse.load_npz` reads."""
        from scipy import sparse

        stacked = sparse.vstack(self.transitions, format="csr")
        arrays = {name: getattr(stacked, name) for name in ("data", "indices", "indptr", "shape")}
        arrays |= {"format": b"csr", "costs": self.costs, "states": self.states}
        write_archive(path, "mdp", {"scenario": self.scenario.to_dict()}, arrays)


def export_mdp(scenario: ScenarioLike) -> ExplicitMDP:
    """The explicit MDP, for outside tools: `transitions`, `costs`, `states` and `save`.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.

    Raises:
        InputError: If the traffic moves, or the matrices would pass 100 million entries.
    """
    from scipy import sparse

    scenario = load_scenario(scenario)
    model = network_model(scenario, bytes_per_state=200)
    actions, size = len(model.costs), model.states
    require_table("The transition matrices", size * actions * _outcomes(scenario))
    lengths = grid(model.side, model.axes)
    arrivals = sparse.identity(size, format="csr")
    for move in slot_moves(scenario):
        added = np.minimum(move.sizes[:, None], model.side - 1 - lengths[move.axes])
        origin = np.tile(np.arange(size), len(move.axes))
        target = origin + (added * model.side ** (model.axes - 1 - move.axes[:, None])).ravel()
        once = sparse.csr_matrix((move.chances.repeat(size), (origin, target)), (size, size))
        arrivals = arrivals @ once**move.repeats
    arrivals.sort_indices()
    always = (np.full(size, action, dtype=policy_dtype(actions)) for action in range(actions))
    transitions = [arrivals[model.afterstates(policy)] for policy in always]
    return ExplicitMDP(scenario, transitions, np.add.outer(model.delay, model.costs), lengths.T)


def _outcomes(scenario: Scenario) -> int:
    """At least the number of next states that one state can have."""
    ways = prod(comb(m.repeats + len(m.axes) - 1, m.repeats) for m in slot_moves(scenario))
    return min(ways, scenario.network.state_count)
