"""What the protocol fixes for each track and for the ladders."""

from collections.abc import Sequence
from dataclasses import dataclass

from hetcast_bench.board.entries.registry import agents_on
from hetcast_gym import InputError
from hetcast_gym.internal import LADDERS, SCENARIOS
from hetcast_gym.support import require_choice


@dataclass(frozen=True)
class Rules:
    """The scenarios, agents and seeds of one official board."""

    scenarios: Sequence[str]
    agents: Sequence[str]
    seeds: int = 5
    seeds_if_unsolvable: int = 3
    enforced_budget: int | None = None
    """The steps that a learner may take, if taking more is an error."""


_AGENTS = *agents_on("final"), "residual-ppo"
_OF_TRACKS = {
    "final": Rules(list(SCENARIOS), _AGENTS),
    "learning": Rules(["small", "caching"], _AGENTS, seeds_if_unsolvable=5),
    "team": Rules(["two-cells", "metro", "dense"], agents_on("team")),
}
_LADDER_AGENTS = "mlp-ppo", "set-ppo", "differential-q", "q-learning", "afterstate"
LADDER_BASELINES = "optimal", "index", "lwf", "fluid"


def rules_of(track: str, ladder: str | None) -> Rules:
    require_choice("track", track, list(_OF_TRACKS))
    if ladder is None:
        return _OF_TRACKS[track]
    require_choice("ladder", ladder, list(LADDERS))
    if track == "team":
        raise InputError("A ladder runs on the final track or the learning track, not for teams.")
    return Rules(LADDERS[ladder], _LADDER_AGENTS, seeds=3, enforced_budget=1_000_000)
