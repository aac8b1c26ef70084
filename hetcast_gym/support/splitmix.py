"""SplitMix64, a random number generator whose whole state is one 64-bit counter.

Each env has its own counter, to which a compiled loop adds `STEP` before each draw. So an env's
random numbers do not depend on the size of its batch, and one call can draw for all envs.
"""

import numpy as np

from hetcast_gym.support.compilation import kernel

STEP = np.uint64(0x9E3779B97F4A7C15)


@kernel(inline="always")
def random_bits(counter: np.uint64) -> np.uint64:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel(inline="always")
def uniform(counter: np.uint64) -> float:
    """Map a counter to a uniform random number in [0, 1)."""
    return np.int64(random_bits(counter) >> np.uint64(11)) * 2.0**-53
