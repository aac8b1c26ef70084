"""The `Array` type alias, and helpers that make NumPy arrays read-only."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def read_only(array: Array) -> Array:
    """Return a read-only copy that is backed by `bytes`, so it cannot be made writeable again."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


class ReadOnlyArrays:
    """A mixin that makes an object's arrays read-only, also after copying or unpickling."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            # Cached properties are skipped, so that the copy recomputes them.
            if not isinstance(getattr(type(self), name, None), cached_property):
                vars(self)[name] = read_only(value) if isinstance(value, np.ndarray) else value
