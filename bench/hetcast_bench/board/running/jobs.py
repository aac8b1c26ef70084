"""The `Job`, a leaderboard's unit of work, and the key under which its result is saved."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from hetcast_baselines import Simulation
from hetcast_baselines.internal import PROTOCOL
from hetcast_bench.board.entries.imports import are_unchanged, can_be_loaded_afresh, split_name
from hetcast_bench.board.entries.learners import Learner
from hetcast_bench.board.entries.registry import REGISTRY, has_agents
from hetcast_bench.board.results.records import Scored
from hetcast_bench.board.running.fingerprint import library_versions
from hetcast_gym import InputError, Scenario, load_scenario
from hetcast_gym.support import read_json

# Older releases, as (protocol, version). Their job keys hashed the version instead of the code.
_EARLIER_RELEASES = [(2, "0.2.0"), (1, "0.1.0")]


@dataclass(frozen=True, eq=False)
class Job:
    """The work of scoring, and perhaps first training, one entry on one scenario with one seed.

    A job holds everything that a worker needs in order to run it.
    """

    scenario: Scenario
    name: str
    """The entry's name. It is a key of `REGISTRY`, unless `learner` or `policy` is set."""
    simulation: Simulation
    seed: int | None = None
    """The training seed, or None for a policy that is scored only once."""
    settings: dict[str, Any] = field(default_factory=dict)
    code: str = ""
    """The hash of HetCast's code, from `code_digest`, when the job was planned."""
    budget: int | None = None
    """The number of steps that the learner may take, or None if the job uses no `Task`."""
    with_regret: bool = False
    enforce_budget: bool = False
    with_waits: bool = False
    explained: bool = False
    """Whether the result should split the policy's cost above the optimum or `index` by cause."""
    learner: Learner | None = None
    policy: Any = None
    """A user's policy, in any form that `load_policy` takes.

    Changes to such a policy cannot be detected, so its result is never saved for reuse.
    """

    @property
    def is_users(self) -> bool:
        return self.learner is not None or self.policy is not None

    @property
    def is_baseline(self) -> bool:
        return not (self.is_users or REGISTRY[self.name].learns)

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
        return (
            named is not None and not Path(self.policy).is_dir() and can_be_loaded_afresh(named[0])
        )

    @property
    def can_leave_process(self) -> bool:
        return self.learner.can_be_pickled if self.learner else self.policy is None or self.is_named

    @property
    def can_leave_machine(self) -> bool:
        """Whether a cluster may run the job. A user's policy may read local files, so runs here."""
        return self.can_leave_process and self.policy is None

    def __str__(self) -> str:
        label = f"{self.name} on {self.scenario.name}"
        return label if self.seed is None else f"{label}, seed {self.seed}"

    @cached_property
    def key(self) -> str:
        """The name under which the result is saved, with a hash of everything that affects it.

        The files that a learner imports are not in the hash. `can_reuse` checks them.
        """
        libraries = library_versions(agents=self.needs_agents)
        return self._key_under(PROTOCOL, [self.code, *libraries])

    def _key_under(self, protocol: int, version: Any) -> str:
        scenario = [self.scenario.digest, self.scenario.action_mode]
        facts: list[Any] = [
            protocol,
            version,
            scenario,
            asdict(self.simulation),
            self.name,
            self.settings,
        ]
        if self.budget is not None:
            facts += [self.budget, self.with_regret, self.learner and self.learner.digest]
            facts += ["enforced"] * self.enforce_budget
        facts += ["waits"] * self.with_waits
        digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
        key = f"{'learner' if self.learner else self.name}-{digest}"
        return key if self.seed is None else f"{key}-seed{self.seed}"

    def run_folder(self, runs: Path) -> Path:
        """Return the folder in `runs` for this job's training run.

        If an older release already trained the same run, return that folder to avoid retraining.
        """
        by_key = (runs / self._key_under(*release) for release in _EARLIER_RELEASES)
        by_contents = filter(self._was_trained_in, sorted(runs.glob(f"{self.name}-*")))
        earlier = chain(filter(Path.is_dir, by_key), by_contents)
        return next(earlier, runs / self.key)

    def _was_trained_in(self, folder: Path) -> bool:
        """Return whether `folder` has this job's training, finished under an older protocol."""
        with suppress(InputError):
            record = read_json(folder / "run.json", ["agent", "seed", "settings"])
            return (
                read_json(folder / "result.json", ["protocol"])["protocol"] != PROTOCOL
                and (record["agent"], record["seed"]) == (self.name, self.seed)
                and record["settings"] == self.settings
                and (trained_on := load_scenario(folder / "scenario.toml")) == self.scenario
                and trained_on.action_mode == self.scenario.action_mode
            )
        return False

    def can_reuse(self, kept: Scored) -> bool:
        """Return whether a saved result has all this job needs, and its user files are unedited."""
        parts = kept.training, kept.metering, kept.regret
        wanted = self.seed is not None, self.budget is not None, self.with_regret
        if tuple(part is not None for part in parts) != wanted:
            return False
        return self.learner is None or are_unchanged(kept.imported, self.learner.folder)
