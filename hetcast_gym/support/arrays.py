"""The `Array` type alias, and helpers for the memory of NumPy arrays."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_LARGEST_KEPT_BLOCK = 30_000_000  # glibc always returns a block of over 32 MiB to the system.


def keep_freed_memory() -> None:
    """Make the allocator reuse large arrays' memory, since fresh pages can triple a step's time.

    glibc returns freed memory to the system until it has seen a larger block freed (see mallopt).
    This block is never written, so it takes no memory.
    """
    np.empty(_LARGEST_KEPT_BLOCK, np.uint8)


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
