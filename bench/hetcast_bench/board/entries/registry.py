"""The registry of built-in baselines and agents, by name.

A *baseline* is a policy that needs no training, and an *agent* is an RL algorithm to train. To add
either, write its module and add an `Entry` to `REGISTRY`.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any

from hetcast_baselines.internal import CACHE_RULES, affordable, paired
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import Support, fits_a_table, support_of, usable_mode
from hetcast_gym.support import needing_extra, require_choice

_MODEL = "the arrival distribution"
_TUNED = f"costs; tuned on {_MODEL}"
_BROADCAST = "hetcast_baselines.policies.broadcast"
_TEAMS = "hetcast_baselines.policies.teams"
_INTERACTION = "interaction only"


def has_agents() -> bool:
    return find_spec("sb3_contrib") is not None


@dataclass(frozen=True)
class Entry:
    """The registry's record of one built-in baseline or agent."""

    target: str
    """The `module:name` of an agent's class, or of a function from a scenario to a policy."""
    knows: str
    """A description of what the baseline or agent is told about the scenario in advance."""
    learns: bool = False
    learner: str | None = None
    """For a baseline that can learn from a `Task`, the `module:name` of its learning function."""
    suits: Callable[[Scenario], bool] = lambda scenario: True
    """A test of whether a scenario's leaderboard includes this entry by default."""
    official_only: bool = False
    """Whether only official boards show this baseline without being asked to."""
    knows_churn: bool = False
    """Whether the policy is told how contents switch on and off, beyond their long-run rates."""
    without_swaps: str | None = None
    """The `module:name` of a variant of the policy that chooses sends and never changes a cache.

    It is needed where the usual policy chooses its sends assuming that it also controls the caches.
    """
    cache_rule: str | None = None
    effort: int = 1
    """The rough time to score the policy, relative to a simple rule. Slow jobs start first."""
    on_ladders: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The agent's settings on every rung of a ladder, in place of defaults that vary by size."""
    team: bool = False
    """Whether the policy is a team of stations, shown on the team track and not the final track."""

    @property
    def needs_agents(self) -> bool:
        return self.target.startswith("hetcast_agents")

    def load(self) -> Any:
        with needing_extra("agents") if self.needs_agents else nullcontext():
            found = resolve_name(self.target)
        return partial(paired, found, self.cache_rule) if self.cache_rule else found

    @property
    def support(self) -> Support:
        """The scenario features that this baseline or agent declares that it supports."""
        support = support_of(replace(self, cache_rule=None).load())
        assert support is not None, f"{self.target} must declare the features that it supports"
        return support

    def fits(self, scenario: Scenario) -> bool:
        """Return whether this agent supports `scenario`, and is on the scenario's default board."""
        return self.suits(scenario) and self.support.accepts(scenario)

    def for_sends_alone(self) -> "Entry":
        return replace(self, target=self.without_swaps or self.target)

    def knowledge(self, scenario: Scenario) -> str:
        """Return `knows`, reworded if the policy is told only a fitted model or part of a log."""
        if scenario.replay is not None and f"tuned on {_MODEL}" in self.knows:
            return self.knows.replace(_MODEL, "the log's training part")
        moving = not (scenario.stationary or (scenario.churn and self.knows_churn))
        return self.knows.replace(_MODEL, "a fitted model") if moving else self.knows


REGISTRY = {
    "optimal": Entry(
        "hetcast_baselines.policies.optimal:optimal",
        _MODEL,
        suits=lambda s: affordable(s.fitted()),
        without_swaps="hetcast_baselines.policies.optimal:optimal_without_swaps",
    ),
    "index": Entry(
        "hetcast_baselines:index",
        _MODEL,
        knows_churn=True,
        without_swaps="hetcast_baselines.policies.index:index_without_swaps",
        effort=4,
    ),
    "adaptive": Entry(
        "hetcast_baselines.policies.adaptive:adaptive",
        "the rankings, not which is on",
        suits=lambda s: s.shifting is not None,
        without_swaps="hetcast_baselines.policies.adaptive:adaptive_without_swaps",
    ),
    "plug-in": Entry(
        "hetcast_baselines.policies.plug_in:plug_in",
        "costs; learns as it plays",
        learner="hetcast_baselines.policies.plug_in:learn",
        without_swaps="hetcast_baselines.policies.plug_in:plug_in_without_swaps",
        effort=8,
    ),
    "spia": Entry(
        "hetcast_baselines.policies.optimal:spia",
        _MODEL,
        suits=lambda s: affordable(s.fitted()) and not s.network.caches_change,
        effort=4,
    ),
    "ssa": Entry("hetcast_baselines:ssa", _MODEL),
    "greedy": Entry("hetcast_baselines:greedy", "costs"),
    "randomized": Entry("hetcast_baselines:randomized", f"popularity, from {_MODEL}"),
    "fcfs": Entry(f"{_BROADCAST}:fcfs", _TUNED, knows_churn=True),
    "rxw": Entry(f"{_BROADCAST}:rxw", _TUNED, knows_churn=True),
    "lwf": Entry(f"{_BROADCAST}:lwf", _TUNED, knows_churn=True),
    "max-weight": Entry(f"{_BROADCAST}:max_weight", _TUNED, knows_churn=True),
    "local": Entry(f"{_TEAMS}:local", f"local queues; {_MODEL}", team=True),
    "naive": Entry(f"{_TEAMS}:naive", f"local queues; tuned on {_MODEL}", team=True),
    "fluid": Entry(
        "hetcast_agents.shared.pretrained:fluid",
        "costs; estimates the rates",
        official_only=True,
        effort=15,
    ),
    "pretrained": Entry(
        "hetcast_agents.shared.pretrained:pretrained",
        "costs; trained on other networks",
        official_only=True,
        effort=15,
    ),
    "afterstate": Entry(
        "hetcast_agents.afterstate.agent:Afterstate",
        "interaction, costs",
        learns=True,
        on_ladders={"envs": 64, "minibatch": 64, "memory": 20_000, "hidden": 16},
    ),
    "dqn": Entry(
        "hetcast_agents.dqn:DQN",
        _INTERACTION,
        learns=True,
        suits=lambda s: usable_mode(s) == "joint",
        on_ladders={"envs": 40, "gamma": 0.95, "hidden": 128, "learning_rate": 1e-3},
    ),
    "residual-ppo": Entry(
        "hetcast_agents.shared.agent:SharedPPO", "interaction, costs", learns=True
    ),
    "team-ppo": Entry(
        "hetcast_agents.shared.team:TeamPPO", "interaction, costs", learns=True, team=True
    ),
    "mlp-ppo": Entry("hetcast_agents.standard.mlp_ppo:MlpPPO", _INTERACTION, learns=True),
    "set-ppo": Entry(
        "hetcast_agents.set_ppo.agent:SetPPO",
        "interaction; which queues share a content or a station",
        learns=True,
    ),
    "differential-q": Entry(
        "hetcast_agents.standard.differential_q:DifferentialQ",
        _INTERACTION,
        learns=True,
        suits=lambda s: fits_a_table(s.network),
    ),
    "q-learning": Entry(
        "hetcast_agents.standard.q_learning:QLearning",
        _INTERACTION,
        learns=True,
        suits=lambda s: fits_a_table(s.network),
    ),
}


_CLASSICAL = "fcfs", "rxw", "lwf", "max-weight"


def _with_cache_rule(scheduler: str, rule: str) -> Entry:
    entry, classical = REGISTRY[scheduler], scheduler in _CLASSICAL
    return Entry(
        entry.for_sends_alone().target,
        entry.knows if _MODEL in entry.knows else f"{entry.knows}; tuned on {_MODEL}",
        suits=lambda s: classical and s.network.caches_change,
        knows_churn=True,
        cache_rule=rule,
    )


REGISTRY |= {
    f"{scheduler}+{rule}": _with_cache_rule(scheduler, rule)
    for scheduler, entry in REGISTRY.items()
    for rule in CACHE_RULES
    if not (entry.learns or entry.team or scheduler == "spia")
}


def policy_names() -> list[str]:
    """Return the baselines' names for help and error messages, without pairs like `lwf+lru`."""
    return [name for name in names(learns=False) if not REGISTRY[name].cache_rule]


def names(*, learns: bool) -> list[str]:
    return [name for name, entry in REGISTRY.items() if entry.learns == learns]


LADDER_BASELINES = "optimal", "index", "lwf", "fluid"
LADDER_AGENTS = "mlp-ppo", "set-ppo", "differential-q", "q-learning", "afterstate"


def agents_on(track: str, *, official: bool = False) -> list[str]:
    """Return the agents that a leaderboard on `track` trains by default."""
    if track == "team":
        return ["team-ppo"]
    return ["afterstate", "mlp-ppo", "dqn", *(["residual-ppo"] if official else [])]


def agent_entry(name: str) -> Entry:
    if name == "ppo":
        raise InputError(
            "Say which PPO to use: mlp-ppo is standard PPO, residual-ppo corrects a formula of "
            "ours, and team-ppo trains stations that decide alone."
        )
    require_choice("agent", name, names(learns=True))
    return REGISTRY[name]
