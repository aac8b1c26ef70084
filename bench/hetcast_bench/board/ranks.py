"""Ranks: a row's is 1 plus the number of rows that are clearly better."""

import numpy as np

from hetcast_gym.support import Array


def ranks_from(beats: Array) -> list[int]:
    """`beats[a, b]` is true if a is clearly better than b. Then so is whatever beats a."""
    above = beats.copy()
    for middle in range(len(above)):
        above |= np.outer(above[:, middle], above[middle])
    return (1 + above.sum(axis=0)).tolist()
