"""Computing a policy's exact long-run average cost, starting from empty queues."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from hetcast_baselines.evaluation.records import Evaluation, Simulation
from hetcast_baselines.evaluation.simulation import simulate
from hetcast_baselines.evaluation.stationarity import (
    choices_of,
    is_declared_stationary,
    required_choices,
)
from hetcast_baselines.evaluation.warm_up import warm_up_slots
from hetcast_baselines.exact.any_model import any_model
from hetcast_baselines.exact.chain import Chain
from hetcast_baselines.exact.decisions import Decisions
from hetcast_baselines.exact.drop_rate import drop_rate_given
from hetcast_baselines.exact.limits import EXACT, ConvergenceError, affordable, require_memory
from hetcast_baselines.exact.long_run import LongRun, long_run
from hetcast_baselines.exact.model import action_outcomes
from hetcast_baselines.policies.randomized import RandomizedPolicy
from hetcast_baselines.policies.stochastic import playable
from hetcast_gym import Policy, Scenario, load_scenario
from hetcast_gym.internal import (
    METRICS,
    ScenarioLike,
    actions_of,
    require_policy,
    slot_cost,
)
from hetcast_gym.support import Array

_RAREST = 1e-9  # An arrival rate below this many requests per slot is lost in rounding error.
_QUICK_STATES = 50_000  # Up to this many states, exact evaluation is as fast as a short run.
BYTES_PER_STATE = 96  # The memory that exact evaluation needs for each state of the network.
_NOTABLE_TRANSIENT = 1e-3  # A long transient gets a note if its cost differs by this fraction.
SCORING_HORIZON = 1e12
"""A score ignores any region of states that takes more than this many slots to reach."""


@EXACT
def evaluate_exactly(scenario: ScenarioLike, policy: Policy) -> Evaluation:
    """Compute a policy's exact long-run average cost, starting from empty queues.

    Some policies reach steady state only after many slots, for example by finally getting trapped
    with full queues. The result's `note` then gives the expected length of the transient and the
    average cost during it. Unlike `evaluate`, this counts a trap however long it takes to reach.

    Args:
        scenario: A built-in name, a TOML file's path, a dict of keys, or a `Scenario`.
        policy: A deterministic function of the observation alone, or a stochastic policy that has a
            method `probabilities(observations)`. The `randomized` baseline has a closed form, so it
            can be evaluated on a network of any size.

    Raises:
        InputError: If the traffic is not stationary, a schedule is infeasible, the states do not
            fit in memory, or the policy has memory or undeclared randomness.
        ConvergenceError: If some queue changes too rarely for the long-run distribution to be
            computed.
    """
    scenario = load_scenario(scenario)
    EXACT.require(scenario)
    network = scenario.network
    if is_separable(policy, scenario):
        # Without a cost for drops, a queue's mean cost is its mean length.
        clearing, expected = policy.queue_values(scenario.replace(drop_cost=None))
        lengths = clearing * expected[:, 0]
        means = _mean_outcome(policy.sending.ravel(), network.send_outcomes.ravel())
        means |= {"delay_cost": lengths.sum(), "served": clearing @ lengths}
        return _exact(scenario, means, policy.tier_shares)
    require_memory(scenario, BYTES_PER_STATE)
    require_policy(policy)
    choices = required_choices(scenario, playable(network, policy))
    return evaluate_choices(scenario, choices, horizon=math.inf)


def long_run_of(scenario: Scenario, decisions: Decisions, horizon: float = math.inf) -> LongRun:
    """Return the long-run distribution of states under a tabulated policy, from empty queues.

    Regions of states that take more than `horizon` slots to reach are left out.
    """
    rates = scenario.network.queues.routed(scenario.rates)
    if ((rates > 0) & (rates < _RAREST)).any():
        raise ConvergenceError(
            f"A queue gets under {_RAREST:g} requests a slot, so rounding error hides whether it "
            "fills in the long run. Set its content's popularity to 0, or simulate."
        )
    return long_run(
        Chain(decisions.model, decisions.service),
        lambda: Chain(any_model(scenario, BYTES_PER_STATE, whole_tails=True), decisions.service),
        horizon,
    )


def averages_under(scenario: Scenario, decisions: Decisions, mass: Array) -> Evaluation:
    """Return a tabulated policy's average costs when the state has the distribution `mass`."""
    network, taken, delay = scenario.network, decisions.frequencies(mass), decisions.model.delay
    means = _mean_outcome(taken.ravel(), action_outcomes(network).ravel())
    means["delay_cost"] = float(mass @ delay)
    means["served"] = float(mass @ delay - mass @ (decisions.service @ delay))
    senders = actions_of(network, "joint").table[:, : len(network.station_of)] > 0
    on_air = senders @ np.column_stack([network.station_of == 0, network.station_of > 0])
    return _exact(scenario, means, taken.sum(axis=0) @ on_air)


def evaluate_choices(
    scenario: Scenario, choices: Any, horizon: float = SCORING_HORIZON
) -> Evaluation:
    """Evaluate exactly a policy that is given as its action, or action probabilities, by state.

    A note says if steady state takes longer than a burn-in to reach, and costs differ until then.
    """
    decisions = Decisions(any_model(scenario, BYTES_PER_STATE), choices)
    found = long_run_of(scenario, decisions, horizon)
    averages = partial(averages_under, scenario, decisions)
    result = averages(found.distribution)
    if found.transient_distribution is None or found.transient_slots <= warm_up_slots(scenario):
        return result
    early_cost = averages(found.transient_distribution).average_cost
    if math.isclose(early_cost, result.average_cost, rel_tol=_NOTABLE_TRANSIENT):
        return result
    note = (
        f"the policy reaches this long-run cost only after {found.transient_slots:.2g} slots on "
        f"average, and costs {early_cost:.5g} until then"
    )
    return replace(result, notes=[note])


def _mean_outcome(probabilities: Array, outcomes: Array) -> dict[str, float]:
    return {name: probabilities @ outcomes[name] for name in METRICS}


def is_separable(policy: Policy, scenario: Scenario) -> TypeGuard[RandomizedPolicy]:
    """Return whether the policy is the `randomized` baseline, built for this scenario's network.

    That policy ignores the queues, so its cost is a closed-form sum over the separate queues.
    """
    if type(policy) is not RandomizedPolicy or not scenario.stationary:
        return False
    own = policy.scenario.network
    return own.acts_like(scenario.network) and np.array_equal(own.cached, scenario.network.cached)


def quick_evaluation(scenario: Scenario, policy: Policy, simulation: Simulation) -> Evaluation:
    """Evaluate a built-in policy: exactly on a small network, and otherwise by `simulation`."""
    is_small = affordable(scenario, policy) and scenario.network.state_count <= _QUICK_STATES
    if is_small and is_declared_stationary(policy):
        with suppress(ConvergenceError):
            return evaluate_choices(scenario, choices_of(scenario, policy, trusted=True))
    return simulate(scenario, policy, simulation)


def _exact(scenario: Scenario, means: dict[str, float], tiers: Array) -> Evaluation:
    drop_rate = drop_rate_given(scenario, means["served"])
    means = means | {"dropped": drop_rate * scenario.rates.sum()}
    macro_share, cell_share = tiers.clip(0, 1).tolist()
    return Evaluation(
        average_cost=float(slot_cost(scenario.network.weights, means)),
        delay_cost=float(means["delay_cost"]),
        power_cost=float(means["power_cost"]),
        drop_rate=drop_rate,
        dropped=float(means["dropped"]),
        drop_cost=scenario.network.weights.drop,
        exact=True,
        fetches=float(means["fetches"]),
        macro_share=macro_share,
        cell_share=cell_share,
    )
