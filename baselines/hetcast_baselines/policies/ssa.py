"""SSA: one step of policy improvement on the randomized base policy's per-queue values."""

import time
from dataclasses import dataclass

import numpy as np

from hetcast_baselines.exact.model import additive, network_model, policy_dtype, sent_queues
from hetcast_baselines.exact.policy_iteration import improve
from hetcast_baselines.exact.tables import TablePolicy
from hetcast_baselines.policies.lookahead import by_queue
from hetcast_baselines.policies.randomized import randomized
from hetcast_gym import Policy, load_scenario
from hetcast_gym.internal import ScenarioLike


def ssa(scenario: ScenarioLike, macro_chance: float = 0.5, idle_chance: float = 0.3) -> Policy:
    """The paper's rule (26), with the expectation at the next length. It lists no states."""
    base = randomized(scenario, macro_chance, idle_chance)
    return by_queue(base.scenario.network, base.queue_values(base.scenario)[1])


@dataclass(frozen=True)
class SSATable:
    policy: TablePolicy
    skipped: int
    values_seconds: float
    table_seconds: float


def ssa_table(scenario: ScenarioLike) -> SSATable:
    """Algorithm 2: the same policy state by state, with the structured shortcut."""
    scenario = load_scenario(scenario)
    model, sent = network_model(scenario, bytes_per_state=32), sent_queues(scenario)
    began = time.perf_counter()
    clearing, expected = randomized(scenario).queue_values(scenario)
    valued = time.perf_counter()
    table = np.zeros(model.states, dtype=policy_dtype(len(model.costs)))
    skipped = improve(model, table, sent, "new policy", additive(expected - expected[:, :1]))
    ended = time.perf_counter()
    values = np.arange(model.side) + (1 - clearing[:, None]) * (expected - expected[:, :1])
    policy = TablePolicy(
        scenario, table.reshape(model.shape), additive(values).reshape(model.shape)
    )
    return SSATable(policy, skipped, valued - began, ended - valued)
