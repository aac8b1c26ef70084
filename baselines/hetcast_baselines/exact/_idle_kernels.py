"""Compiled solves over the stretches in which a policy idles, behind `resolvent`.

Vectors are `[channel state, x]`, where x numbers the queue lengths. Arrivals only increase x, but
fading channels can move either way. So each x takes one small linear system, with an unknown for
each state of the channels. Without fading, that system is a single division.
"""

from typing import NamedTuple

from hetcast_baselines.exact._linear_kernels import eliminate
from hetcast_baselines.exact.layout import next_state
from hetcast_gym.support import Array, kernel


class Stages(NamedTuple):
    """A slot's moves in order, with their repeats written out. Their outcomes are concatenated."""

    sides: Array
    """`[axis]`."""
    strides: Array
    """`[axis]`."""
    first: Array
    """`[stage + 1]`: where each stage's outcomes begin."""
    axes: Array
    sizes: Array
    probabilities: Array
    fading: Array
    """`[channel state, next channel state]`."""


class Scratch(NamedTuple):
    partial: Array
    """`[x, channel state, stage]`."""
    by_stage: Array
    """`[stage]`."""
    lengths: Array
    """`[axis]`. It starts and ends as zeros."""
    by_channel: Array
    """`[channel state]`."""
    system: Array
    """`[channel state, channel state + 1]`: a matrix, and last the right-hand side."""


@kernel(inline="always")
def _ahead(stages: Stages, lengths: Array, outcome: int) -> int:
    """How many states further on an outcome leads."""
    axis = stages.axes[outcome]
    return min(stages.sizes[outcome], stages.sides[axis] - 1 - lengths[axis]) * stages.strides[axis]


@kernel(inline="always")
def _solve(system: Array, solution: Array, x: int) -> None:
    eliminate(system)
    for c in range(len(system)):
        solution[c, x] = system[c, len(system)]


@kernel(_nrt=False)
def pull(stages: Stages, going_on: Array, values: Array, scratch: Scratch) -> None:
    """Solve v = b + going_on E v(next state), from the fullest state down. `values` holds b.

    `partial[x, c, s]` is what is expected from x, in channel state c, once stage s is done.
    """
    partial, stay_before, lengths, from_later, system = scratch
    count, channels = len(stages.first) - 1, len(values)
    for x in range(values.shape[1] - 1, -1, -1):
        next_state(lengths, stages.sides, -1)
        stay = 1.0
        for c in range(channels):
            stay, rest = 1.0, 0.0  # Each expectation is `stay` times v(x), plus the rest.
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
                probability = going_on[c, x] * stages.fading[c, following]
                system[c, following] = (c == following) - probability * stay
                system[c, channels] += probability * from_later[following]
        _solve(system, values, x)
        for c in range(channels):
            for s in range(count):
                partial[x, c, s] += stay_before[s] * values[c, x]


@kernel(_nrt=False)
def push(stages: Stages, going_on: Array, mass: Array, scratch: Scratch) -> None:
    """The transpose of `pull`, from the emptiest state up. `partial` must start as zeros.

    `partial[x, c, s]` is the mass that stage s brings to x from emptier states.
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
                probability = going_on[origin, x] * stages.fading[origin, c]
                system[c, origin] = (c == origin) - probability * stay
        _solve(system, mass, x)
        for c in range(channels):
            moving = 0.0
            for origin in range(channels):
                moving += going_on[origin, x] * stages.fading[origin, c] * mass[origin, x]
            for s in range(count):
                for k in range(stages.first[s], stages.first[s + 1]):
                    ahead = _ahead(stages, lengths, k)
                    if ahead:
                        pending[x + ahead, c, s] += stages.probabilities[k] * moving
                moving = unmoved[s] * moving + pending[x, c, s]
        next_state(lengths, stages.sides, 1)
