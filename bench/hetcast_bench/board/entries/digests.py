"""Hash a user's function together with all the code and data that it refers to.

A leaderboard reuses a learner's saved result only while this hash, or *digest*, is unchanged.
"""

import dis
import hashlib
import inspect
import io
import pickle
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hetcast_bench.board.entries.imports import is_users_file


def _is_users(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__.startswith("hetcast_"):
        return False
    file = getattr(module, "__file__", None)
    if file is None:
        # A notebook's `__main__` has no file, but is user code.
        return module.__name__ == "__main__"
    return is_users_file(str(Path(file).absolute()))


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _imports_in(code: types.CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _imports_in(constant)


class Digester(pickle.Pickler):
    """A pickler for hashing. It writes a user's functions, classes and modules by content.

    An ordinary pickle stores only their names, and so would not change when their code is edited.
    """

    def __init__(self) -> None:
        self._stream = io.BytesIO()
        super().__init__(self._stream, protocol=4)
        # Turn off pickle's memo, which would make the hash depend on whether equal objects are
        # shared.
        self.fast = True
        self.modules: set[types.ModuleType] = set()
        self.found_wrapper = False
        """Whether a user's function was found inside a wrapper such as `functools.cache`.

        Such a wrapper is pickled only by name, so the function's code would not reach a worker.
        """
        self._visited: set[int] = set()

    def digest(self, thing: object) -> str:
        self.dump(thing)
        return hashlib.sha256(self._stream.getvalue()).hexdigest()

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, types.CodeType):
            return thing.co_code, thing.co_consts, thing.co_names
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, staticmethod | classmethod | property):
            return [thing.fget if isinstance(thing, property) else thing.__func__]
        if "torch" in sys.modules and isinstance(thing, sys.modules["torch"].Tensor):
            # A tensor's pickle contains a memory address, which differs from run to run.
            return [thing.detach().cpu().numpy()]
        if not isinstance(thing, types.FunctionType | type | types.ModuleType):
            wrapped = getattr(thing, "__dict__", {}).get("__wrapped__")
            if wrapped is None or not _is_users(inspect.getmodule(wrapped)):
                return None
            self.found_wrapper = True
            return [wrapped]
        is_module = isinstance(thing, types.ModuleType)
        module: Any = thing if is_module else sys.modules.get(thing.__module__)
        # Code run from a file by `runpy` belongs to no module in `sys.modules`.
        unlisted = module is None and not is_module
        if not (unlisted or _is_users(module)) or id(thing) in self._visited:
            return thing.__name__ if is_module else f"{thing.__module__}.{thing.__qualname__}"
        self._visited.add(id(thing))
        self.modules |= {module} if module else set()
        if isinstance(thing, types.FunctionType):
            return self._parts_of(thing)
        members = {name: part for name, part in vars(thing).items() if not name.startswith("_abc")}
        kept = {n: p for n, p in members.items() if not n.startswith("__") or callable(p)}
        return getattr(thing, "__bases__", ()), kept

    def _parts_of(self, function: types.FunctionType) -> tuple[Any, ...]:
        names = sorted(set(_names_in(function.__code__)))
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        defaults = function.__defaults__, function.__kwdefaults__
        # An import inside the function gets the module that is already in memory, which may be
        # older than its file. So hash the loaded module too.
        imported = [
            sys.modules[name]
            for name in _imports_in(function.__code__)
            if _is_users(sys.modules.get(name))
        ]
        return function.__code__, defaults, vars(function), closure, used, imported
