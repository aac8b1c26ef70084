"""Explicit transition matrices and costs, for outside MDP tools."""

from dataclasses import dataclass
from math import comb, prod
from typing import Any

import numpy as np

from hetcast_baselines.exact.any_model import fixed_cache_model
from hetcast_baselines.exact.distributions import slot_moves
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
    instead="It needs fixed caches. `solve`, `analyse` and `evaluate_exactly` take changing ones.",
)


@dataclass(frozen=True, eq=False)
class ExplicitMDP:
    scenario: Scenario
    transitions: list[Any]
    """A SciPy CSR matrix `[state, next state]` for each joint action."""
    costs: Array
    """`[state, action]`. Tools that maximise reward need them negated."""
    states: Array
    """`[state, queue]`: the queue lengths."""
    power_factors: Array | None = None
    """`[state, N+1]`, under fading."""

    def save(self, path: PathLike) -> None:
        """Write the actions' matrices stacked in one, which `scipy.sparse.load_npz` reads."""
        from scipy import sparse

        stacked = sparse.vstack(self.transitions, format="csr")
        arrays = {name: getattr(stacked, name) for name in ("data", "indices", "indptr", "shape")}
        arrays |= {"format": b"csr", "costs": self.costs, "states": self.states}
        if self.power_factors is not None:
            arrays["power_factors"] = self.power_factors
        write_archive(path, "mdp", {"scenario": self.scenario.to_dict()}, arrays)


@_EXPORT
def export_mdp(scenario: ScenarioLike) -> ExplicitMDP:
    """The explicit MDP, for outside tools: `transitions`, `costs`, `states` and `save`.

    Under fading, it also has each state's `power_factors`.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.

    Raises:
        InputError: If the traffic moves, or the matrices would pass 100 million entries.
    """
    from scipy import sparse

    scenario = load_scenario(scenario)
    _EXPORT.require(scenario)
    model = fixed_cache_model(scenario, bytes_per_state=200)
    actions, channels = len(model.costs), model.channel_states
    require_table(
        "The transition matrices", model.states * actions * channels * _outcomes(scenario)
    )
    lengths, size = grid(model.sides.tolist()), model.states // channels
    strides, arrivals = size // model.sides.cumprod(), sparse.identity(size, format="csr")
    for move in slot_moves(scenario):
        added = np.minimum(
            move.sizes[:, None], model.sides[move.axes, None] - 1 - lengths[move.axes]
        )
        origin = np.tile(np.arange(size), len(move.axes))
        target = origin + (added * strides[move.axes, None]).ravel()
        once = sparse.csr_matrix((move.probabilities.repeat(size), (origin, target)), (size, size))
        arrivals = arrivals @ once**move.repeats
    arrivals = sparse.kron(sparse.csr_matrix(model.fading.transition), arrivals, format="csr")
    arrivals.sort_indices()
    always = [
        np.full(model.states, action, dtype=policy_dtype(actions)) for action in range(actions)
    ]
    seen = (
        observations_of(scenario.network, np.arange(model.states))
        if scenario.network.fading
        else {}
    )
    return ExplicitMDP(
        scenario,
        transitions=[arrivals[model.afterstates(policy)] for policy in always],
        costs=np.column_stack([model.slot_costs(policy) for policy in always]),
        states=np.tile(lengths.T, (channels, 1)),
        power_factors=seen.get("power_factor"),
    )


def _outcomes(scenario: Scenario) -> int:
    """At least the number of next queue lengths that one state can have."""
    ways = prod(comb(m.repeats + len(m.axes) - 1, m.repeats) for m in slot_moves(scenario))
    return min(ways, prod((scenario.network.queues.limit + 1).tolist()))
