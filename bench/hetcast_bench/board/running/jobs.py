"""The `Job`, a leaderboard's unit of work, and the key under which its result is saved."""

import math
import os
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import PROTOCOL
from hetcast_bench.board.entries.imports import place_of, split_name
from hetcast_bench.board.entries.learners import Learner
from hetcast_bench.board.entries.registry import REGISTRY, has_agents
from hetcast_bench.board.running.cache import digest_of
from hetcast_bench.board.running.fingerprint import library_versions
from hetcast_gym import ArrivalProcess, Scenario


@dataclass(frozen=True, eq=False)
class Job:
    """A unit of work: scoring, and perhaps first training, a policy on one scenario and seed.

    A job holds everything that a worker needs in order to run it.
    """

    scenario: Scenario
    name: str
    """The name of the built-in baseline or agent to run, or a label for the user's own code."""
    simulation: Simulation
    seed: int | None = None
    """The training seed, or None for a policy that is scored only once."""
    settings: dict[str, Any] = field(default_factory=dict)
    changed_settings: dict[str, Any] = field(default_factory=dict)
    code: str = ""
    """The hash of HetCast's source code at the time when the job was planned."""
    track: str = "final"
    budget: int | None = None
    """The number of env steps that the learner may take, or None if the job does not train."""
    enforce_budget: bool = False
    with_waits: bool = False
    explained: bool = False
    """Whether to list the causes of the policy's cost above the optimum or the `index` rule."""
    learner: Learner | None = None
    policy: Any = None
    """A user's policy, as an object, a path or `FILE.py:NAME`, or a function that builds one."""
    traffic: ArrivalProcess | None = None
    """A user's arrival process, on which the policy is scored in place of the scenario's."""
    arrivals_digest: str | None = None
    """A hash of the arrivals that the user's own arrival process draws for the simulation."""

    @property
    def is_users(self) -> bool:
        return self.learner is not None or self.policy is not None

    @property
    def is_agent(self) -> bool:
        return not self.is_users and REGISTRY[self.name].learns

    @property
    def is_baseline(self) -> bool:
        return not (self.is_users or self.is_agent)

    @property
    def has_regret(self) -> bool:
        """Whether regret is measured in training, as on ladders and when ranking by regret."""
        return self.enforce_budget or self.track == "learning"

    @property
    def needs_agents(self) -> bool:
        """Whether the result may depend on the `hetcast_agents` package.

        A user's job may depend on it if it is installed, because it is what plays SB3 models.
        """
        return has_agents() if self.is_users else REGISTRY[self.name].needs_agents

    @cached_property
    def is_named(self) -> bool:
        """Whether the user's code was given as a file or module, which runs in a fresh process."""
        if self.learner:
            return self.learner.named is not None
        named = split_name(self.policy)
        return bool(named and not Path(self.policy).is_dir() and place_of(named[0]))

    @property
    def can_leave_machine(self) -> bool:
        """Whether a cluster may run the job. A user's policy or traffic may read local files."""
        if self.learner:
            return bool(self.learner.named or self.learner.pickled)
        return not self.is_users and self.traffic is None

    @property
    def effort(self) -> float:
        """The job's rough length, relative to scoring a simple rule; infinite if it is unknown."""
        return REGISTRY[self.name].effort if self.is_baseline else math.inf

    def __str__(self) -> str:
        label = f"{self.name} on {self.scenario.name}"
        return label if self.seed is None else f"{label}, seed {self.seed}"

    @cached_property
    def key(self) -> str:
        """The name under which the result is saved.

        It has a hash of all that affects the result, except for what a user's own code does.
        """
        text = os.fspath(self.policy) if isinstance(self.policy, str | os.PathLike) else None
        given = self.learner.text if self.learner else text
        facts = [
            [PROTOCOL, self.code, library_versions(agents=self.needs_agents)],
            [self.scenario.digest, self.scenario.action_mode, asdict(self.simulation)],
            [self.name, given, self.settings, self.changed_settings, self.arrivals_digest],
            [self.track, self.budget, self.enforce_budget, self.with_waits, self.explained],
        ]
        kind = "learner" if self.learner else "policy" if self.is_users else self.name
        return f"{kind}-{digest_of(facts)}" + ("" if self.seed is None else f"-seed{self.seed}")
