"""The name that all annotations use for a NumPy array."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
