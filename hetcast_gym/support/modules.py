"""Aliases for modules that have moved, since saved pickles and env specs use the old paths."""

import sys
from importlib import import_module
from types import ModuleType


def moved(package: str, **homes: str) -> None:
    """Make `package.NAME` an alias of the module `package.HOME`, for each keyword NAME=HOME.

    The real module is imported only when an attribute of the alias is read.
    """
    for name, home in homes.items():
        stand_in = sys.modules[f"{package}.{name}"] = _StandIn(f"{package}.{name}")
        stand_in.home = f"{package}.{home}"
        setattr(sys.modules[package], name, stand_in)


class _StandIn(ModuleType):
    home: str

    def __getattr__(self, name: str) -> object:
        # Tools that scan `sys.modules` read names like `__file__`, which must not cause the import.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(import_module(self.home), name)
