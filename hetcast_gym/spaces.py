"""Gymnasium action spaces whose `sample` also accepts the flat masks that the envs return."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from hetcast_gym.support import Array, InputError


def _sample_allowed(rng: np.random.Generator, sizes: Array, mask: Array) -> Array:
    """Choose an allowed option uniformly for each entry of an action, or 0 if none is allowed.

    `sizes` has each entry's number of options, and `mask` has the entries' masks concatenated.
    """
    lengths, allowed = sizes.ravel(), mask.ravel() != 0
    if len(allowed) != lengths.sum():
        raise InputError(f"The mask has {len(allowed):,} entries, not {lengths.sum():,}.")
    starts = lengths.cumsum() - lengths
    before, counts = (
        (allowed.cumsum() - allowed)[starts],
        np.add.reduceat(allowed, starts, dtype=int),
    )
    places = np.append(np.flatnonzero(allowed), 0)[before + rng.integers(np.maximum(counts, 1))]
    return np.where(counts > 0, places - starts, 0).reshape(sizes.shape)


class MultiDiscrete(spaces.MultiDiscrete):
    """A `MultiDiscrete` that accepts one concatenated mask as well as a tuple of masks."""

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        if isinstance(mask, np.ndarray) and probability is None:
            return _sample_allowed(self.np_random, self.nvec, mask)
        return super().sample(mask, probability)


class _Rows(spaces.Box):
    """The `Box` that Gymnasium uses for a batch of `MultiDiscrete`s, with masked sampling added."""

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        if isinstance(mask, np.ndarray) and probability is None:
            return _sample_allowed(self.np_random, self.high + 1, mask)
        return super().sample(mask, probability)


def batched(space: spaces.Space[Any], count: int) -> spaces.Space[Any]:
    """Batch an action space as Gymnasium's `batch_space` does, but keep masked sampling."""
    plain: Any = batch_space(space, count)
    if isinstance(plain, spaces.MultiDiscrete):
        return MultiDiscrete(plain.nvec, seed=plain.np_random)
    return _Rows(plain.low, plain.high, dtype=plain.dtype, seed=plain.np_random)
