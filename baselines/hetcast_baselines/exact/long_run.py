"""A policy's long-run distribution, however rarely its chain moves between regions.

A chain may stay in one region for 10^20 slots, and then enter a closed class for ever. Following a
distribution forwards would never show that. So each region that the chain is slow to leave gets
an *anchor* state, and time is divided among the anchors by which one was visited last.

1. An anchor's *cycle* is the chain that restarts from this anchor whenever it meets another. The
   cycle's stationary distribution says where the anchor's time is spent, and its mass at each
   other anchor is the rate of moving there.
2. If a cycle has two limits, from the anchor and from scattered mass, then it holds a slow region
   with no anchor. The state where the limits differ most becomes one.
3. The rates define a small chain on the anchors. It is solved without subtraction, so tiny rates
   keep their relative accuracy: Grassmann, Taksar and Heyman, "Regenerative analysis and steady
   state distributions for Markov chains", Operations Research 33(5), 1985.

Most policies need only the first anchor, which is the start state.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hetcast_baselines.exact.chain import Chain, Limit
from hetcast_baselines.exact.iteration import DAMPED_STEP
from hetcast_baselines.exact.limits import ConvergenceError
from hetcast_baselines.exact.resolvent import Resolvent, iterations_that_fit
from hetcast_gym.support import Array

_MOST_ANCHORS = 64
_ROUNDING_NOISE = 1e-12  # A resolvent step leaves errors below this in every state.
_RATE_TOLERANCE = 1e-10  # The relative change of a rate in one step.
_MOST_ROUNDS = 2000  # A region that takes more sends than this to fill counts as slow.
_RAREST_RATE = 1e-300  # It stands in for a positive rate that underflows.


class LongRun(NamedTuple):
    distribution: Array
    """The share of time in each state. Each closed class counts by the chance of reaching it."""
    transient_slots: float = 0.0
    """The expected time before the long run is reached, or 0 if the chain mixes quickly."""
    transient_distribution: Array | None = None
    """How that time is spent."""


class _Cycle(NamedTuple):
    distribution: Array
    rates: Array
    """`[anchor]`: the moves to each other anchor, per slot."""


class _MissedRegion(Exception):
    def __init__(self, state: int) -> None:
        self.state = state
        """A state of a slow region that has no anchor yet."""


def long_run(chain: Chain, with_whole_tails: Callable[[], Chain]) -> LongRun:
    """From the start state. `with_whole_tails` gives the chain with even its rarest bursts.

    Raises:
        ConvergenceError: If the chain has too many slow regions, or is slow within one.
    """
    start = chain.model.start
    limit, missed = _limit_or_missed_state(chain, start, np.ones(chain.model.states, bool))
    if missed is None and not limit.slow:
        return LongRun(limit.distribution)
    chain = with_whole_tails()
    # If there are several limits, the one that is reached may depend on the channels' first state.
    starts = {start: 1.0} if missed is None else chain.model.starts
    runs, probabilities = (
        [_from_start(chain, each) for each in starts],
        np.array([*starts.values()]),
    )
    slowest = max(runs, key=lambda run: run.transient_slots)
    return slowest._replace(distribution=probabilities @ [run.distribution for run in runs])


def _from_start(chain: Chain, start: int) -> LongRun:
    anchors = [start]
    while True:
        try:
            return _from_anchors(chain, anchors)
        except _MissedRegion as missing:
            if missing.state in anchors or len(anchors) == _MOST_ANCHORS:
                raise ConvergenceError(
                    "The policy's long-run distribution was not found, because its queues move too "
                    f"slowly or can be trapped in over {_MOST_ANCHORS} ways. Simulate it instead."
                ) from None
            anchors.append(missing.state)


def _from_anchors(chain: Chain, anchors: list[int]) -> LongRun:
    for anchor in reversed(anchors):  # The newest is the likeliest to lead to a further region.
        _require_no_missed_region(chain, anchors, anchor)
    successors = [chain.reachable_from(anchor) for anchor in anchors]
    reaches = np.array([states[anchors] for states in successors])
    recurrent = np.asarray((reaches <= reaches.T).all(axis=1))
    classes = np.where(recurrent, reaches.argmax(axis=1), -1)
    cycles = [_cycle(chain, anchors, successors, classes, own) for own in range(len(anchors))]
    return _combined(cycles, classes)


def _limit_or_missed_state(chain: Chain, anchor: int, among: Array) -> tuple[Limit, int | None]:
    """The limit from the anchor, and a state of a slow region that has no anchor, if there is one.

    The scattered mass is random, so that two symmetric regions cannot hide each other.
    """
    states = int(among.sum())
    scattered = among * np.random.default_rng(0).uniform(1, 2, len(among))
    own = chain.limit(chain.point_mass(anchor))
    # Even a region of a single state starts with more mass than this.
    least_mass = 0.1 / states
    other = chain.limit(scattered / scattered.sum(), min(1e-4 * least_mass, 1e-10))
    difference = np.abs(other.distribution - own.distribution)
    if own.converged and difference.sum() < least_mass:
        return own, None
    difference[anchor] = -1
    return own, int(difference.argmax())


def _require_no_missed_region(chain: Chain, anchors: list[int], anchor: int) -> None:
    cycle = chain.restarting(np.isin(np.arange(chain.model.states), anchors), anchor)
    limit, missed = _limit_or_missed_state(cycle, anchor, cycle.reachable_from(anchor))
    if missed is not None:
        raise _MissedRegion(missed)
    # The two limits also agree if both end in one closed class that has no anchor yet.
    mode = int(limit.distribution.argmax())
    if not cycle.reachable_from(mode)[anchors].any():
        raise _MissedRegion(mode)


def _cycle(
    chain: Chain, anchors: list[int], successors: list[Array], classes: Array, own: int
) -> _Cycle:
    """A transient anchor's cycle ends as soon as it enters a closed class, at any of its states."""
    exits = [np.flatnonzero([])] * len(anchors)
    for other, anchor in enumerate(anchors):
        if other != own and classes[other] == classes[own]:
            exits[other] = np.array([anchor])
        elif classes[own] < 0 and classes[other] == other:
            exits[other] = np.flatnonzero(successors[other])
    leaves = np.isin(np.arange(chain.model.states), np.concatenate(exits))
    cycle = chain.restarting(leaves, anchors[own])
    limit, reached = cycle.limit(cycle.point_mass(anchors[own])), cycle.reachable_from(anchors[own])
    if not limit.converged:
        raise _MissedRegion(int(limit.distribution.argmax()))
    if not (leaves & reached).any():
        return _Cycle(limit.distribution, np.zeros(len(anchors)))
    mass = _with_accurate_tails(cycle, limit.distribution, reached, exits)
    rates = np.array([mass[states].sum() for states in exits])
    possible = np.array([reached[states].any() for states in exits])
    # A slot at an exit stands for the slot at the anchor from which the cycle restarts.
    mass[anchors[own]], mass[leaves] = mass[anchors[own]] + mass[leaves].sum(), 0
    return _Cycle(mass, np.maximum(rates, _RAREST_RATE * possible))


def _with_accurate_tails(cycle: Chain, mass: Array, reached: Array, exits: list[Array]) -> Array:
    """Rebuild a stationary distribution's tiny masses, by steps that add only positive numbers."""
    step, most_steps = cycle.step, cycle.max_steps
    if iterations_that_fit(cycle.model):
        step = partial(Resolvent(cycle.model, cycle.service).next_round, among=reached)
        most_steps = _MOST_ROUNDS
    mass = np.where(reached & (mass > _ROUNDING_NOISE), mass, 0)
    for _ in range(most_steps):
        earlier, mass = mass, (1 - DAMPED_STEP) * mass + DAMPED_STEP * step(mass)
        mass /= mass.sum()
        moving = np.abs(mass - earlier) > _RATE_TOLERANCE * mass + _RAREST_RATE
        if not any(moving[states].any() for states in exits) and earlier[mass > 0].all():
            return mass
    raise _MissedRegion(int((mass * moving).argmax()))


def _combined(cycles: list[_Cycle], classes: Array) -> LongRun:
    """`classes[anchor]` is the first anchor of its closed class, or -1 if it is transient."""
    rates, transient = np.array([cycle.rates for cycle in cycles]), np.flatnonzero(classes < 0)

    def mixture(anchors: Array, weights: Array) -> Array:
        parts = (
            weight * cycles[k].distribution for k, weight in zip(anchors, weights, strict=True)
        )
        return sum(parts, np.zeros(1))

    def of_class(first: int | np.integer) -> Array:
        members = np.flatnonzero(classes == first)
        return mixture(members, _stationary(rates[np.ix_(members, members)]))

    if not len(transient):
        if _stationary(rates)[0] > 0.99:
            return LongRun(of_class(0))
        return LongRun(of_class(0), 1 / rates[0].sum(), cycles[0].distribution)
    # Start again whenever a closed class is entered. Each such round is one transient phase.
    absorption = rates[transient] * (classes >= 0)
    restarted = rates[np.ix_(transient, transient)]
    restarted[:, 0] += absorption.sum(axis=1)
    weights = _stationary(restarted)
    entries = np.maximum(weights @ absorption, _RAREST_RATE * absorption.any(axis=0))
    shares = entries / entries.sum()
    distribution = sum((shares[k] * of_class(k) for k in np.flatnonzero(shares)), np.zeros(1))
    return LongRun(distribution, 1 / entries.sum(), mixture(transient, weights))


def _stationary(rates: Array) -> Array:
    """The stationary distribution of a small chain in which every state can reach the first."""
    rates, weights = rates.copy(), np.ones(len(rates))
    leaving = np.ones(len(rates))
    for last in range(len(rates) - 1, 0, -1):
        leaving[last] = max(rates[last, :last].sum(), _RAREST_RATE)
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last] / leaving[last])
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state] / leaving[state]
        weights[: state + 1] /= weights[: state + 1].sum()
    return weights
