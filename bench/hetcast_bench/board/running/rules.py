"""The official scenarios, agents, seeds and step budgets of each kind of leaderboard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hetcast_bench.board.entries.registry import agents_on
from hetcast_bench.learning.task import BUDGET
from hetcast_gym import InputError
from hetcast_gym.internal import LADDERS, SCENARIOS
from hetcast_gym.support import require_choice

LADDER_BUDGET = 1_000_000


@dataclass(frozen=True)
class Rules:
    """The scenarios, agents and numbers of seeds of one official leaderboard."""

    scenarios: Sequence[str]
    agents: Sequence[str]
    seeds: int = 3
    seeds_by_agent: Mapping[str, int] = field(default_factory=dict)
    baselines: Sequence[str] | None = None
    """The baselines to include on the scenarios that they suit, or None for all the usual ones."""
    budget: int = BUDGET
    """The env steps that a learner may take, unless the user chooses another number."""


_AGENTS = *agents_on("final"), "set-ppo", "residual-ppo"
_OF_TRACKS = {
    "final": Rules(list(SCENARIOS), _AGENTS),
    "learning": Rules(["small", "caching"], _AGENTS, seeds=5),
    "team": Rules(["two-cells", "metro", "dense"], agents_on("team")),
}
_LADDER = Rules(
    scenarios=(),
    agents=("mlp-ppo", "set-ppo", "differential-q", "q-learning", "model-based", "afterstate"),
    baselines=("optimal", "index", "lwf", "fluid"),
    budget=LADDER_BUDGET,
)
_CORE = replace(
    _LADDER,
    agents=(*_LADDER.agents, "apo", "threshold-search", "dqn", "residual-ppo"),
    seeds=5,
    seeds_by_agent=dict.fromkeys(["mlp-ppo", "apo", "set-ppo"], 10),
    baselines=("optimal", "index", "adaptive", "plug-in", "lwf"),
)


def rules_of(track: str, ladder: str | None) -> Rules:
    require_choice("track", track, list(_OF_TRACKS))
    if ladder is None:
        return _OF_TRACKS[track]
    require_choice("ladder", ladder, list(LADDERS))
    if track == "team":
        raise InputError("A ladder runs on the final track or the learning track, not for teams.")
    return replace(_CORE if ladder == "core" else _LADDER, scenarios=LADDERS[ladder])
