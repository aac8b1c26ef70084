"""Tables that tell the Bellman kernel which state each action leads to.

An action sets some queue lengths to zero. Clearing a queue on an outer axis (see `layout`) leads to
another row of the value array. Clearing a queue on an inner axis leads to another entry within the
row. This map from entries to entries is the action's *pattern*, and actions that clear the same
inner axes share a pattern. With inner axes (b, c) of side 3::

    entry              0 1 2 3 4 5 6 7 8
    clears neither     0 1 2 3 4 5 6 7 8     one run of 9
    clears b           0 1 2 0 1 2 0 1 2     runs of 3; the images are 0 1 2
    clears c           0 0 0 3 3 3 6 6 6     runs of 1; the images are 0 3 6

A *run* is a stretch of consecutive entries, which can be read as a SIMD vector. The *images* of a
pattern are the distinct entries that it maps to. Where runs are short, the kernel first minimises
over the pattern's actions at the few images. It then copies those minima to the whole row, for two
patterns at a time.
"""

import numpy as np

from hetcast_baselines.exact._bellman_kernels import Patterns
from hetcast_baselines.exact.layout import Layout, aligned_zeros, grid
from hetcast_gym.support import Array

_LONG_RUN = 32  # Fewer consecutive entries than this are too few to read as a SIMD vector.


def make_patterns(cleared: Array, layout: Layout) -> Patterns:
    """Build the lookup tables from which the Bellman kernel finds each action's afterstate.

    `cleared[action, axis]` is true where the action empties that queue. Action 0 must clear
    nothing.
    """
    sides, width = layout.inner_sides, layout.width
    inner_cleared = cleared[:, layout.outer :]
    as_binary = inner_cleared @ 2 ** np.arange(layout.inner)
    _, first_action, pattern_of = np.unique(as_binary, return_index=True, return_inverse=True)
    clears = inner_cleared[first_action]
    keeps = ~clears  # `[pattern, inner axis]`: true if the actions do not empty that queue.
    lengths = grid(sides)  # `[inner axis, entry]`: the queue lengths of each state in a row.
    targets = (keeps * layout.strides[layout.outer :]) @ lengths

    last_axes_kept = keeps[:, ::-1].cumprod(axis=1)[:, ::-1]
    runs = np.power(sides, last_axes_kept).prod(axis=1)
    by_images = (runs < _LONG_RUN) & clears.any(axis=1)
    # `np.resize` pads by repeating entries, and repeated entries do not change a minimum.
    left_alone = targets == np.arange(width)
    images = [np.resize(np.flatnonzero(entries), width // min(sides)) for entries in left_alone]
    pairs = np.resize(np.flatnonzero(by_images), ((by_images.sum() + 1) // 2, 2))

    inner_delay = aligned_zeros(width)
    inner_delay[:] = lengths.sum(axis=0)
    return Patterns(
        sides=np.array(layout.sides, np.uint64),
        outer_cleared=cleared[:, : layout.outer].astype(np.uint8, order="C"),
        pattern_of=pattern_of.astype(np.uint64),
        targets=targets.astype(np.uint32),
        runs=runs.astype(np.uint64),
        by_images=by_images,
        images=np.array(images, dtype=np.uint32),
        pairs=pairs.astype(np.uint64),
        inner_delay=inner_delay,
    )
