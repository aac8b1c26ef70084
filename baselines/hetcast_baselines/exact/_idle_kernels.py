"""Compiled linear solves that sum over the consecutive slots in which a policy idles.

The module `resolvent` uses them as a preconditioner. Vectors are indexed `[channel state, x]`,
where x is the flat index of the queue lengths. While the policy idles, arrivals can only increase
x, so one ordered pass over x solves the whole system. Fading channels can change in any direction,
so each x needs a small linear system with one unknown for each channel state. Without fading, that
system is a single division.
"""

from typing import NamedTuple

from hetcast_baselines.exact._linear_kernels import eliminate
from hetcast_baselines.exact.layout import next_state
from hetcast_gym.support import Array, kernel


class Stages(NamedTuple):
    """One slot's arrivals as a sequence of independent *stages*, each of which is a random draw.

    The possible outcomes of all stages are concatenated. With `probabilities[k]`, outcome k adds
    `sizes[k]` requests to the queue `axes[k]`.
    """

    sides: Array
    """`[axis]`: the number of possible lengths of each queue."""
    strides: Array
    """`[axis]`: how much a state's flat index grows when that queue gains one request."""
    first: Array
    """`[stage + 1]`: each random draw's first index in `probabilities`, then the total length."""
    axes: Array
    sizes: Array
    probabilities: Array
    fading: Array
    """`[channel state, next channel state]`: the transition matrix of the fading channels."""


class Scratch(NamedTuple):
    """Work arrays for `pull` and `push`, which cannot allocate memory themselves."""

    partial: Array
    """`[x, channel state, stage]`: the partial result after each of a slot's draws of requests."""
    by_stage: Array
    """`[stage]`: the probabilities that a slot's draws of requests leave the state unchanged."""
    lengths: Array
    """`[axis]`: the queue lengths of the current state. They are all 0 before and after a pass."""
    by_channel: Array
    """`[channel state]`: the part of the expected value after arrivals that fuller states give."""
    system: Array
    """`[channel state, channel state + 1]`: a linear system, with its right-hand side last."""


@kernel(inline="always")
def _ahead(stages: Stages, lengths: Array, outcome: int) -> int:
    """Return how much the flat state index grows if the arrival `outcome` occurs at `lengths`."""
    axis = stages.axes[outcome]
    return min(stages.sizes[outcome], stages.sides[axis] - 1 - lengths[axis]) * stages.strides[axis]


@kernel(inline="always")
def _solve(system: Array, solution: Array, x: int) -> None:
    eliminate(system)
    for c in range(len(system)):
        solution[c, x] = system[c, len(system)]


@kernel(_nrt=False)
def pull(stages: Stages, p_idle: Array, values: Array, scratch: Scratch) -> None:
    """Solve v(x) = b(x) + p_idle(x) E v(x + arrivals), from the fullest state to the emptiest.

    `values` holds b on entry and v on return. `p_idle` is the discounted probability that the
    policy idles in each state. A slot's arrivals are a sequence of random draws, and `partial[x, c,
    s]` is the expectation of v over the draws after s, from x in channel state c.
    """
    partial, stay_before, lengths, from_later, system = scratch
    count, channels = len(stages.first) - 1, len(values)
    for x in range(values.shape[1] - 1, -1, -1):
        next_state(lengths, stages.sides, -1)
        stay = 1.0
        for c in range(channels):
            # The expected value after arrivals is `stay` times x's unknown value, plus `rest`.
            stay, rest = 1.0, 0.0
            for s in range(count - 1, -1, -1):
                stay_before[s], partial[x, c, s] = stay, rest
                unmoved, moved = 0.0, 0.0
                for k in range(stages.first[s], stages.first[s + 1]):
                    ahead = _ahead(stages, lengths, k)
                    if ahead:
                        moved += stages.probabilities[k] * partial[x + ahead, c, s]
                    else:
                        unmoved += stages.probabilities[k]
                stay, rest = unmoved * stay, unmoved * rest + moved
            from_later[c] = rest
        for c in range(channels):
            system[c, channels] = values[c, x]
            for following in range(channels):
                probability = p_idle[c, x] * stages.fading[c, following]
                system[c, following] = (c == following) - probability * stay
                system[c, channels] += probability * from_later[following]
        _solve(system, values, x)
        for c in range(channels):
            for s in range(count):
                partial[x, c, s] += stay_before[s] * values[c, x]


@kernel(_nrt=False)
def push(stages: Stages, p_idle: Array, mass: Array, scratch: Scratch) -> None:
    """Replace the distribution `mass` by the expected visits to each state until the policy sends.

    `p_idle` is the discounted probability that the policy idles in each state. This is the
    transpose of `pull`, and runs from the emptiest state to the fullest. `scratch.partial` must
    start as zeros. Its entry `[x, c, s]` collects the probability that the slot's draw of requests
    number s brings to x from emptier states.
    """
    pending, unmoved, lengths, _, system = scratch
    count, channels = len(stages.first) - 1, len(mass)
    for x in range(mass.shape[1]):
        stay = 1.0
        for s in range(count):
            unmoved[s] = 0.0
            for k in range(stages.first[s], stages.first[s + 1]):
                if _ahead(stages, lengths, k) == 0:
                    unmoved[s] += stages.probabilities[k]
            stay *= unmoved[s]
        for c in range(channels):
            arrived = 0.0
            for s in range(count):
                arrived = unmoved[s] * arrived + pending[x, c, s]
            system[c, channels] = mass[c, x] + arrived
            for origin in range(channels):
                probability = p_idle[origin, x] * stages.fading[origin, c]
                system[c, origin] = (c == origin) - probability * stay
        _solve(system, mass, x)
        for c in range(channels):
            moving = 0.0
            for origin in range(channels):
                moving += p_idle[origin, x] * stages.fading[origin, c] * mass[origin, x]
            for s in range(count):
                for k in range(stages.first[s], stages.first[s + 1]):
                    ahead = _ahead(stages, lengths, k)
                    if ahead:
                        pending[x + ahead, c, s] += stages.probabilities[k] * moving
                moving = unmoved[s] * moving + pending[x, c, s]
        next_state(lengths, stages.sides, 1)
