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

from hetcast_baselines.internal import CACHE_RULES, Told, affordable, paired
from hetcast_gym import InputError, Scenario
from hetcast_gym.internal import Support, fits_a_table, support_of, usable_mode
from hetcast_gym.support import choices, needing_extra, quoted, require_choice

_POLICIES = "hetcast_baselines.policies"
_MOST_TUNED_VALUES = 1_000_000  # Tuning `ssa` holds nine value tables of this size at once.
_PHRASES = {
    Told.NOTHING: "interaction only",
    Told.STRUCTURE: "which queues share a content or a station",
    Told.COSTS: "costs",
    Told.DISTRIBUTION: "the arrival distribution",
}


def has_agents() -> bool:
    return find_spec("sb3_contrib") is not None


@dataclass(frozen=True)
class Entry:
    """The registry's record of one built-in baseline or agent."""

    target: str
    """The `module:name` of an agent's class, or of a function from a scenario to a policy."""
    told: Told
    """The policy's level of prior knowledge, from nothing up to the arrival distribution."""
    wording: str = "{}"
    """A template that says what the policy is told in advance. `{}` stands for `told` in words."""
    learns: bool = False
    learner: str | None = None
    """For a baseline that can learn from a `Task`, the `module:name` of its learning function."""
    suits: Callable[[Scenario], bool] = lambda scenario: True
    """A test of whether a scenario's board has this entry by default, or a ladder's rung at all."""
    official_only: bool = False
    """Whether this baseline is a default only on the official, published leaderboards."""
    knows_churn: bool = False
    """Whether the policy is told how demand for contents turns on and off, not just its mean."""
    without_swaps: str | None = None
    """The `module:name` of a variant of the policy that only broadcasts and never changes a cache.

    It is needed where the usual policy's broadcasts assume that it also controls the caches.
    """
    cache_rule: str | None = None
    effort: int = 1
    """The rough time to score the policy, relative to a simple rule. Slow jobs start first."""
    on_ladders: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The agent's hyperparameters on a ladder's networks, replacing size-dependent defaults."""
    team: bool = False
    """Whether stations decide alone, so the policy is shown on the multi-agent track instead."""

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
        return self.suits(scenario) and self.support.accepts(scenario)

    def for_sends_alone(self) -> "Entry":
        return replace(self, target=self.without_swaps or self.target)

    def knows(self, scenario: Scenario) -> str:
        """Return text that says what this baseline or agent is told about `scenario` in advance."""
        phrase = _PHRASES[self.told]
        is_exact = scenario.stationary or (scenario.churn and self.knows_churn)
        if self.told is Told.DISTRIBUTION and not is_exact:
            is_tuned_on_log = scenario.replay is not None and "tuned on {}" in self.wording
            phrase = "the log's training part" if is_tuned_on_log else "a fitted model"
        return self.wording.format(phrase)


_rule = partial(Entry, told=Told.DISTRIBUTION, wording="costs; tuned on {}", knows_churn=True)
_team = partial(Entry, told=Told.DISTRIBUTION, team=True)
_of_official = partial(Entry, told=Told.COSTS, official_only=True, effort=15)
_agent = partial(Entry, told=Told.NOTHING, learns=True)
_tabular = partial(_agent, suits=lambda s: fits_a_table(s.network))
_agent_with_costs = partial(_agent, told=Told.COSTS, wording="interaction, {}")

REGISTRY = {
    "optimal": Entry(
        f"{_POLICIES}.optimal:optimal",
        Told.DISTRIBUTION,
        suits=lambda s: affordable(s.fitted()),
        without_swaps=f"{_POLICIES}.optimal:optimal_without_swaps",
    ),
    "index": Entry(
        "hetcast_baselines:index",
        Told.DISTRIBUTION,
        knows_churn=True,
        without_swaps=f"{_POLICIES}.index:index_without_swaps",
        effort=4,
    ),
    "adaptive": Entry(
        f"{_POLICIES}.adaptive:adaptive",
        Told.DISTRIBUTION,
        "the rankings, not which is on",
        suits=lambda s: s.shifting is not None,
        without_swaps=f"{_POLICIES}.adaptive:adaptive_without_swaps",
    ),
    "plug-in": Entry(
        f"{_POLICIES}.plug_in:plug_in",
        Told.COSTS,
        "{}; learns as it plays",
        learner=f"{_POLICIES}.plug_in:learn",
        without_swaps=f"{_POLICIES}.plug_in:plug_in_without_swaps",
        effort=8,
    ),
    "spia": Entry(
        f"{_POLICIES}.optimal:spia",
        Told.DISTRIBUTION,
        suits=lambda s: affordable(s.fitted()) and not s.network.caches_change,
        effort=4,
    ),
    "ssa": Entry("hetcast_baselines:ssa", Told.DISTRIBUTION),
    "tuned-ssa": _rule(
        f"{_POLICIES}.ssa:tuned_ssa",
        wording="request rates; tuned on {}",
        suits=lambda s: s.network.queue_count * s.network.queue_limit <= _MOST_TUNED_VALUES,
    ),
    "greedy": Entry("hetcast_baselines:greedy", Told.COSTS),
    "randomized": Entry("hetcast_baselines:randomized", Told.DISTRIBUTION, "popularity, from {}"),
    "fcfs": _rule(f"{_POLICIES}.broadcast:fcfs"),
    "rxw": _rule(f"{_POLICIES}.broadcast:rxw"),
    "lwf": _rule(f"{_POLICIES}.broadcast:lwf"),
    "max-weight": _rule(f"{_POLICIES}.broadcast:max_weight"),
    "local": _team(f"{_POLICIES}.teams:local", wording="local queues; {}"),
    "naive": _team(f"{_POLICIES}.teams:naive", wording="local queues; tuned on {}"),
    "fluid": _of_official(
        "hetcast_agents.shared.pretrained:fluid", wording="{}; estimates the rates"
    ),
    "pretrained": _of_official(
        "hetcast_agents.shared.pretrained:pretrained", wording="{}; trained on other networks"
    ),
    "afterstate": _agent_with_costs(
        "hetcast_agents.afterstate.agent:Afterstate",
        # More random sends would keep a slow network's queues too short to learn their values.
        on_ladders={"envs": 64, "minibatch": 64, "memory": 20_000, "hidden": 16}
        | {"exploration": 0.01},
    ),
    "dqn": _agent(
        "hetcast_agents.dqn:DQN",
        suits=lambda s: usable_mode(s) == "joint",
        # With a discount this close to 1, frequent updates of the target network diverge.
        on_ladders={"envs": 64, "minibatch": 128, "hidden": 64, "learning_rate": 1e-3}
        | {"gamma": 0.999, "target_interval": 25_000},
    ),
    "residual-ppo": _agent_with_costs("hetcast_agents.shared.agent:SharedPPO"),
    "team-ppo": _agent_with_costs("hetcast_agents.shared.team:TeamPPO", team=True),
    "mlp-ppo": _agent("hetcast_agents.standard.mlp_ppo:MlpPPO"),
    "apo": _agent("hetcast_agents.standard.apo:APO"),
    "set-ppo": _agent(
        "hetcast_agents.set_ppo.agent:SetPPO", told=Told.STRUCTURE, wording="interaction; {}"
    ),
    "threshold-search": _agent(
        "hetcast_agents.threshold_search:ThresholdSearch",
        told=Told.STRUCTURE,
        wording="interaction; {}",
    ),
    "differential-q": _tabular("hetcast_agents.standard.differential_q:DifferentialQ"),
    "q-learning": _tabular("hetcast_agents.standard.q_learning:QLearning"),
    "model-based": _tabular("hetcast_agents.standard.model_based:ModelBased"),
}


def _with_cache_rule(scheduler: str, rule: str) -> Entry:
    entry, is_classical = REGISTRY[scheduler], scheduler in ("fcfs", "rxw", "lwf", "max-weight")
    wording = entry.wording
    if not (entry.told is Told.DISTRIBUTION and "{}" in wording):
        wording = wording.format(_PHRASES[entry.told]) + "; tuned on {}"
    return _rule(
        entry.for_sends_alone().target,
        wording=wording,
        suits=lambda s: is_classical and s.network.caches_change,
        cache_rule=rule,
    )


REGISTRY |= {
    f"{scheduler}+{rule}": _with_cache_rule(scheduler, rule)
    for scheduler, entry in REGISTRY.items()
    for rule in CACHE_RULES
    if not (entry.learns or entry.team or scheduler == "spia")
}


def policy_names() -> list[str]:
    """Return the baselines' names for messages, without scheduler+cache pairs like `lwf+lru`."""
    return [name for name in names(learns=False) if not REGISTRY[name].cache_rule]


def names(*, learns: bool) -> list[str]:
    return [name for name, entry in REGISTRY.items() if entry.learns == learns]


def agents_on(track: str) -> list[str]:
    """Return the agents trained by default on a leaderboard track: final, learning or team."""
    return ["team-ppo"] if track == "team" else ["afterstate", "mlp-ppo", "dqn"]


def _refuse_retired(name: str) -> None:
    if name == "ppo":
        raise InputError(
            "Say which PPO to use: mlp-ppo is PPO with an MLP, residual-ppo corrects a formula of "
            "ours, and team-ppo trains stations that decide alone."
        )


def agent_entry(name: str) -> Entry:
    _refuse_retired(name)
    require_choice("agent", name, names(learns=True))
    return REGISTRY[name]


def require_baseline(name: str, kind: str, alternatives: str) -> None:
    """Raise `InputError`, with advice, unless `name` is a built-in baseline."""
    if name in names(learns=False):
        return
    _refuse_retired(name)
    if name in REGISTRY:
        raise InputError(
            f"{name} is an agent: run `hetcast train` and give its folder as the policy, or give "
            f"it to a board as --agent {name}."
        )
    scheduler, plus, rule = str(name).partition("+")
    if plus and scheduler in policy_names():
        if rule in CACHE_RULES:
            is_team = " is a team, which" * REGISTRY[scheduler].team
            raise InputError(f"{scheduler}{is_team} cannot be paired with a cache rule.")
        raise InputError(f"Unknown cache rule {quoted(rule)}. {choices(rule, CACHE_RULES)}")
    if name in CACHE_RULES:
        raise InputError(f"{name} is a cache rule: pair it with a scheduler, as in lwf+{name}.")
    allowed = choices(name, policy_names())
    raise InputError(f"Unknown {kind} {quoted(name, 300)}. {allowed} {alternatives}")
