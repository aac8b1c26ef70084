"""The MDP as explicit transition matrices and costs, for use with other MDP libraries."""

from dataclasses import dataclass
from math import comb, prod
from typing import Any

import numpy as np

from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.layout import grid
from hetcast_baselines.exact.limits import require_table
from hetcast_baselines.exact.model import policy_dtype
from hetcast_baselines.exact.states import observations_of
from hetcast_gym import Scenario, load_scenario
from hetcast_gym.internal import FIXED_NETWORK, Feature, ScenarioLike, Support
from hetcast_gym.support import Array, PathLike, write_archive

_EXPORT = Support(
    FIXED_NETWORK | Feature.FADING,
    name="export_mdp",
    instead="It needs fixed caches. Otherwise, use `solve`, `analyse` or `evaluate_exactly`.",
)


@dataclass(frozen=True, eq=False)
class ExplicitMDP:
    """A scenario's MDP, written out as sparse transition matrices and a table of costs."""

    scenario: Scenario
    transitions: list[Any]
    """A SciPy CSR matrix `[state, next state]` for each joint action."""
    costs: Array
    """`[state, action]`: the cost of one slot. Negate it for a library that maximises reward."""
    states: Array
    """`[state, queue]`: the queue lengths in each state."""
    power_factors: Array | None = None
    """`[state, station]`: the factor by which fading multiplies power, or None without fading."""

    def save(self, path: PathLike) -> None:
        """Write an .npz file that `scipy.sparse.load_npz` reads as one matrix.

        That matrix is the actions' transition matrices, stacked vertically in order.
        """
        from scipy import sparse

        stacked = sparse.vstack(self.transitions, format="csr")
        arrays = {name: getattr(stacked, name) for name in ("data", "indices", "indptr", "shape")}
        arrays |= {"format": b"csr", "costs": self.costs, "states": self.states}
        if self.power_factors is not None:
            arrays["power_factors"] = self.power_factors
        write_archive(path, "mdp", {"scenario": self.scenario.with_limits().to_dict()}, arrays)


@_EXPORT
def export_mdp(scenario: ScenarioLike) -> ExplicitMDP:
    """Build a scenario's transition matrices and costs, for use with other MDP libraries.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.

    Returns:
        An object with `transitions` (a SciPy CSR matrix for each action), `costs[state, action]`,
        the queue lengths `states[state, queue]`, and a method `save(path)`. Under fading,
        `power_factors` gives each station's power factor in each state.

    Raises:
        InputError: If the traffic is not stationary, the caches can change, or the matrices would
            have more than 100 million entries.
    """
    from scipy import sparse

    scenario = load_scenario(scenario)
    _EXPORT.require(scenario)
    model = any_model(scenario, bytes_per_state=200)
    actions, channels = len(model.costs), model.channel_states
    # This bounds the number of queue vectors that one slot's arrivals can lead to.
    ways = prod(comb(move.repeats + len(move.axes) - 1, move.repeats) for move in model.moves)
    outcomes = min(ways * channels, model.states)
    require_table("The transition matrices", model.states * actions * outcomes)
    lengths, size = grid(model.sides.tolist()), model.states // channels
    strides, arrivals = size // model.sides.cumprod(), sparse.identity(size, format="csr")
    for move in model.moves:
        added = np.minimum(
            move.sizes[:, None], model.sides[move.axes, None] - 1 - lengths[move.axes]
        )
        origin = np.tile(np.arange(size), len(move.axes))
        target = origin + (added * strides[move.axes, None]).ravel()
        once = sparse.csr_matrix((move.probabilities.repeat(size), (origin, target)), (size, size))
        arrivals = arrivals @ once**move.repeats
    arrivals = sparse.kron(sparse.csr_matrix(model.channel_transition), arrivals, format="csr")
    arrivals.sort_indices()
    always = [np.full(model.states, action, policy_dtype(actions)) for action in range(actions)]
    network, factors = scenario.network, None
    if network.fading:
        factors = observations_of(network, np.arange(model.states))["power_factor"]
    return ExplicitMDP(
        scenario,
        transitions=[arrivals[model.afterstates(policy)] for policy in always],
        costs=np.column_stack([Decisions(model, policy).slot_costs for policy in always]),
        states=np.tile(lengths.T, (channels, 1)),
        power_factors=factors,
    )
