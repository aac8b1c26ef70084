"""The numba samplers of the arrival processes.

A *stream* is one env's arrivals, and `states` holds each stream's SplitMix64 counter. In these
loops, b is the stream, n the area (the users of one station) and m the content's column.
"""

import numpy as np

from hetcast_gym.support import Array, kernel
from hetcast_gym.support.splitmix import RESOLUTION, STEP, random_bits, uniform

_BLOCK = 128  # `multinomial` draws for this many streams at a time (a heuristic).
_GUIDE_BITS = 14  # `guide_table` is indexed by this many leading bits of a random number.
# A binomial with more trials, or a Poisson with a higher rate, is drawn as a sum of smaller ones,
# so that the probability of no request does not underflow.
_TRIALS_PER_PIECE, _RATE_PER_PIECE = 512, 256


@kernel()
def alias_table(popularity: Array) -> tuple[Array, Array]:
    """Build the tables `(cuts, picks)` of Walker's alias method for sampling a content.

    To sample, draw x uniformly from [0, M), let k = floor(x), and take `picks[k, x >= cuts[k]]`.
    """
    size = len(popularity)
    mass = popularity * size
    cuts = np.arange(1.0, size + 1)
    picks = np.empty((size, 2), dtype=np.uint64)
    for k in range(size):  # Assigning an array to a slice would take numba seconds to compile.
        picks[k, 0] = picks[k, 1] = k
    light = [k for k in range(size) if mass[k] < 1]
    heavy = [k for k in range(size) if mass[k] >= 1]
    while light and heavy:
        taker, giver = light.pop(), heavy.pop()
        cuts[taker], picks[taker, 1] = taker + mass[taker], giver
        mass[giver] -= 1 - mass[taker]
        (light if mass[giver] < 1 else heavy).append(giver)
    return cuts, picks


def guide_table(cuts: Array, picks: Array) -> Array:
    """Build a table from the leading bits of a random number to the content that it samples.

    This skips the alias method for nearly all draws. Where the leading bits do not determine the
    content, the entry is M, the number of contents.
    """
    buckets = 2**_GUIDE_BITS
    starts = np.arange(buckets) / buckets
    ends = np.array([starts, starts + (1 / buckets - RESOLUTION)]) * len(cuts)
    columns = ends.astype(np.int64).clip(max=len(cuts) - 1)
    first, last = 2 * columns + (ends >= cuts[columns])
    known = np.where(first == last, picks.ravel()[first], len(cuts))
    return known.astype(np.min_scalar_type(len(cuts)))


@kernel()
def multinomial(
    states: Array,
    users: Array,
    cuts: Array,
    picks: Array,
    guide: Array,
    places: Array,
    stride: int,
    counts: Array,
) -> None:
    """Draw one request per user in each stream, and add the requests to `counts`.

    Stream b's request from area n for column m adds 1 to `counts[places[n, m] + b * stride]`.
    """
    buckets = np.empty(_BLOCK, np.uint16)
    for first in range(0, len(states), _BLOCK):
        block, into = states[first : first + _BLOCK], counts[first * stride :]
        for n in range(len(users)):
            # Passing constants lets the compiler unroll the loops.
            if len(block) == _BLOCK and stride == 1:
                _count(block, _BLOCK, 1, users[n], cuts, picks, guide, places[n], buckets, into)
            else:
                _count(
                    block,
                    len(block),
                    stride,
                    users[n],
                    cuts,
                    picks,
                    guide,
                    places[n],
                    buckets,
                    into,
                )


@kernel(inline="always")
def _count(
    states: Array,
    streams: int,
    stride: int,
    users: int,
    cuts: Array,
    picks: Array,
    guide: Array,
    places: Array,
    buckets: Array,
    counts: Array,
) -> None:
    for _ in range(users):
        # The random numbers are generated in a loop of their own, so that it vectorizes.
        for b in range(streams):
            states[b] += STEP
            buckets[b] = random_bits(states[b]) >> np.uint64(64 - _GUIDE_BITS)
        for b in range(streams):
            m = np.uint64(guide[buckets[b]])
            if m == np.uint64(len(cuts)):
                draw = uniform(states[b]) * len(cuts)
                m = picks[np.uint64(draw), np.uint64(draw >= cuts[np.uint64(draw)])]
            counts[np.uint64(places[m] + b * stride)] += 1


@kernel()
def binomial(states: Array, users: Array, popularity: Array, arrivals: Array) -> None:
    for b in range(len(states)):
        for n in range(len(users)):
            for m in range(len(popularity)):
                rare = min(popularity[m], 1 - popularity[m])
                count = 0
                for done in range(0, users[n], _TRIALS_PER_PIECE):
                    trials = min(_TRIALS_PER_PIECE, users[n] - done)
                    states[b] += STEP
                    left, mass, k = uniform(states[b]), (1 - rare) ** trials, 0
                    while left >= mass and k < trials:
                        left -= mass
                        mass *= (trials - k) / (k + 1) * rare / (1 - rare)
                        k += 1
                    count += k
                arrivals[b, n, m] = count if popularity[m] <= 0.5 else users[n] - count


@kernel()
def poisson_pieces(rates: Array) -> Array:
    """Split each Poisson rate into equal pieces, small enough that exp(-rate) does not underflow.

    The result has shape `[N+1, M, 3]`. Its last axis holds the number of pieces, the rate of one
    piece, and that piece's probability of no request.
    """
    table = np.empty((rates.shape[0], rates.shape[1], 3))
    for n in range(rates.shape[0]):
        for m in range(rates.shape[1]):
            pieces = int(rates[n, m] / _RATE_PER_PIECE) + 1
            rate = rates[n, m] / pieces
            table[n, m, 0], table[n, m, 1], table[n, m, 2] = pieces, rate, np.exp(-rate)
    return table


@kernel()
def poisson(states: Array, pieces: Array, arrivals: Array) -> None:
    for b in range(len(states)):
        state = states[b]
        for n in range(pieces.shape[0]):
            for m in range(pieces.shape[1]):
                for _ in range(int(pieces[n, m, 0])):
                    state += STEP
                    left, mass, k = uniform(state), pieces[n, m, 2], 0
                    while left >= mass > 0:
                        left -= mass
                        k += 1
                        mass *= pieces[n, m, 1] / k
                    arrivals[b, n, m] += k
        states[b] = state


@kernel()
def tabulated(states: Array, at_most: Array, arrivals: Array) -> None:
    """Draw each count by inverting `at_most[N+1, M, k]`, the probability of k requests or fewer."""
    for b in range(len(states)):
        state = states[b]
        for n in range(at_most.shape[0]):
            for m in range(at_most.shape[1]):
                state += STEP
                draw, count = uniform(state), 0
                while draw >= at_most[n, m, count]:
                    count += 1
                arrivals[b, n, m] = count
        states[b] = state


@kernel()
def shift(states: Array, phase: Array, probability: float, orders: Array, arrivals: Array) -> None:
    """Permute each stream's arrivals by its current popularity ranking, `phase`, in place.

    Then, with the given `probability`, switch the stream to one of the other rankings at random.
    """
    row = np.empty(arrivals.shape[2], dtype=arrivals.dtype)
    for b in range(len(states)):
        for n in range(arrivals.shape[1]):
            for m in range(len(row)):
                row[m] = arrivals[b, n, orders[phase[b], m]]
            for m in range(len(row)):
                arrivals[b, n, m] = row[m]
        states[b] += STEP
        draw = uniform(states[b]) / probability
        if draw < 1:
            phase[b] = (phase[b] + 1 + int(draw * (len(orders) - 1))) % len(orders)


@kernel()
def replay(slots: Array, starts: Array, entries: Array, counts: Array, arrivals: Array) -> None:
    contents = arrivals.shape[2]
    for b in range(len(slots)):
        for k in range(starts[slots[b]], starts[slots[b] + 1]):
            arrivals[b, entries[k] // contents, entries[k] % contents] += counts[k]


@kernel()
def thinned_poisson(
    states: Array,
    on: Array,
    fewest: int,
    at_most: Array,
    cuts: Array,
    columns: Array,
    targets: Array,
    stride: int,
    counts: Array,
) -> None:
    """Draw Poisson requests for all contents, and count those for the contents that are `on`.

    Each stream first draws its total, where `at_most[k]` is the probability of `fewest + k`
    requests or fewer. Each request then samples a *side*, an index into the flattened alias table.
    If the content `columns[side]` is on, it adds 1 to `counts[targets[side] + b * stride]`.
    """
    sides = np.empty(fewest + len(at_most), np.uint32)
    kept = np.empty_like(sides)
    for b in range(len(states)):
        state = states[b] + STEP
        requests = fewest + np.searchsorted(at_most, uniform(state), "right")
        for k in range(np.uint64(requests)):  # This only draws, so that it vectorizes.
            draw = uniform(state + (k + np.uint64(1)) * STEP) * len(cuts)
            column = np.uint32(np.int32(draw))
            sides[k] = column + column + np.uint32(draw >= cuts[column])
        count, is_on = np.uint64(0), on[b]
        # Discard the requests for contents that are off, usually most, before touching `counts`.
        for k in range(np.uint64(requests)):
            kept[count] = side = sides[k]
            count += np.uint64(is_on[columns[side]])
        for k in range(count):
            counts[targets[kept[k]] + np.uint64(b * stride)] += 1
        states[b] = state + np.uint64(requests) * STEP


@kernel()
def churn(states: Array, on: Array, going_off: float, coming_on: float) -> None:
    """Switch each content off with probability `going_off`, or on with probability `coming_on`.

    To avoid a draw per content, geometric jumps pick candidates at the larger of the two
    probabilities. Each candidate then switches with its own probability divided by the larger one.
    """
    most = max(going_off, coming_on)
    per_content = np.log1p(-most) if most < 1 else -np.inf
    for b in range(len(states)):
        m = -1.0
        while True:
            states[b] += STEP
            m += 1 + np.floor(np.log(1 - uniform(states[b])) / per_content)
            if m >= on.shape[1]:
                break
            states[b] += STEP
            if uniform(states[b]) * most < (going_off if on[b, int(m)] else coming_on):
                on[b, int(m)] = not on[b, int(m)]
