"""The `kernel` decorator, which compiles a function with numba and caches it on disk.

numba invalidates its cache only when the file that defines a function changes, although helpers and
constants from other files are compiled in too. So we add a fingerprint of all those files to the
name of each cache entry.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numba import njit
from numba.core import event
from numba.extending import intrinsic as _intrinsic

from hetcast_gym.support.progress import say

# Typed as Any, because numba's stubs do not know that callers omit the typing context.
intrinsic: Any = _intrinsic


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use, with numba's `options`, and cache the result on disk."""

    def compiled(function: Callable[..., Any]) -> Any:
        function.__qualname__ += "_" + _fingerprint(function.__module__)
        try:
            return njit(cache=True, nogil=True, **options)(function)
        # numba raises this if it can write its cache neither beside the source nor for the user.
        except RuntimeError:
            _NOTICE.can_cache = False
            return njit(nogil=True, **options)(function)

    return compiled


class _Notice(event.Listener):
    """Tells the user, once per process, that a delay is due to numba compiling HetCast's code."""

    can_cache, given = True, False

    def on_start(self, started: event.Event) -> None:
        if self.given or _defining_module(started.data["dispatcher"].py_func) is None:
            return
        self.given = True
        later = (
            "Each is compiled only once, when it is first needed."
            if self.can_cache
            else "To reuse them in later runs, set NUMBA_CACHE_DIR to a folder that you can write."
        )
        say(f"HetCast is compiling some inner loops, which takes seconds. {later}")

    def on_end(self, ended: event.Event) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


@cache
def _fingerprint(module_name: str) -> str:
    """Hash the source and constants of a module, and of the HetCast modules that it imports from.

    The hash is computed when the module defines its first kernel, by which time its imports have
    run.
    """
    digest = hashlib.sha256()
    reached = [sys.modules[module_name]]
    for module in reached:
        if module.__file__ is not None and Path(module.__file__).is_file():
            digest.update(Path(module.__file__).read_bytes())
        for name, value in vars(module).items():
            if name.startswith("__"):
                continue
            if isinstance(value, int | float | tuple | np.generic | np.ndarray):
                digest.update(repr(np.asarray(value, dtype=object).tolist()).encode())
            elif (home := _defining_module(value)) is not None and home not in reached:
                reached.append(home)
    return digest.hexdigest()[:12]


def _defining_module(value: Any) -> ModuleType | None:
    """Return the HetCast module that defines `value` (or is `value`), or None if there is none."""
    module = inspect.getmodule(value)
    return module if module is not None and module.__name__.startswith("hetcast_") else None
