"""Import a user's code from a file or a module.

A *user's file* is one outside the standard library, the installed packages and HetCast.
"""

import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module, invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from hetcast_gym import InputError
from hetcast_gym.support import choices, quoted

OUR_PACKAGES = {"hetcast_gym", "hetcast_baselines", "hetcast_agents", "hetcast_bench"}
_LIBRARIES = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
_helpers_of_last_file: set[str] = set()


def is_users_file(file: str) -> bool:
    path = Path(file)
    installed = file.startswith(_LIBRARIES) or {"site-packages", "dist-packages"} & set(path.parts)
    return path.is_absolute() and not installed and not OUR_PACKAGES.intersection(path.parts)


class _FolderFirst:
    """An import finder that prefers a module in one folder to a user's module of the same name.

    It never hides an installed library.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = str(folder)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        own = PathFinder.find_spec(name, [self._folder]) if path is None else None
        usual = own and own.origin and PathFinder.find_spec(name)
        return own if usual and usual.origin and is_users_file(usual.origin) else None


@contextmanager
def importable(folder: Path) -> Iterator[None]:
    """Temporarily add `folder` to the end of `sys.path`, where it cannot hide a library."""
    finder = _FolderFirst(folder)
    sys.path.append(str(folder))
    sys.meta_path.insert(sys.meta_path.index(PathFinder), finder)
    # Python would trust bytecode after an edit in the same second that keeps the file's size.
    usual, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = usual
        sys.meta_path.remove(finder)
        with suppress(ValueError):  # The user's code may have replaced `sys.path`.
            sys.path.remove(str(folder))


def file_of(module: str) -> Path | None:
    """Return the file that importing `module` would run, or None, without importing anything."""
    spec, parts = None, module.split(".")
    for depth in range(1, len(parts) + 1):
        within = None if spec is None else list(spec.submodule_search_locations or ())
        # Look up a submodule by its last name alone. Given the dotted name, the finder of a
        # namespace package would need the parent package to be imported already.
        name, finders = (parts[depth - 1], [PathFinder]) if spec else (parts[0], sys.meta_path)
        found = (finder.find_spec(name, within) for finder in finders)
        if (spec := next(filter(None, found), None)) is None:
            return None
    return Path(spec.origin) if spec and spec.origin and spec.has_location else None


def split_name(given: Any) -> tuple[str, str] | None:
    """Split `FILE.py:NAME` or `MODULE:NAME` at the colon. Return None for any other input."""
    source, _, name = given.rpartition(":") if isinstance(given, str) else ("", "", "")
    return (source, name) if source and name.isidentifier() else None


def require_source(source: str) -> None:
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise InputError(f"There is no file {source}.")
        return
    package = source.partition(".")[0]
    with importable(Path.cwd()):
        invalidate_caches()
        known = package.isidentifier() and (package in sys.modules or find_spec(package))
    if not known:
        raise InputError(f"There is no module {quoted(source)}. To name a file, end it in .py.")


def can_be_loaded_afresh(source: str) -> bool:
    """Return whether a new process could load the file or module `source`.

    It could not load a module that exists only in memory, such as a notebook's `__main__`.
    """
    with importable(Path.cwd()):
        return source.endswith(".py") or (source != "__main__" and file_of(source) is not None)


@contextmanager
def loaded(source: str, name: str) -> Iterator[Any]:
    """Run the file or import the module `source`, and yield its attribute `name`.

    The source's folder is importable inside the `with` block. Before a file is run, the helper
    modules of the previous file are removed from `sys.modules`, so that two users' files can each
    import a different `config.py`.
    """
    in_file = source.endswith(".py")
    while in_file and _helpers_of_last_file:
        sys.modules.pop(_helpers_of_last_file.pop(), None)
    folder, before = Path(source).resolve().parent if in_file else Path.cwd(), set(sys.modules)
    try:
        with importable(folder):
            invalidate_caches()
            module = _run_file(source) if in_file else import_module(source)
            if not hasattr(module, name):
                public = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
                raise InputError(f"{source} has no {name}. {choices(name, public)}")
            yield getattr(module, name)
    finally:
        for new, file in files_of(set(sys.modules) - before):
            if in_file and is_users_file(file) and Path(file).is_relative_to(folder):
                _helpers_of_last_file.add(new)


def _run_file(path: str) -> ModuleType:
    spec = spec_from_file_location(f"_hetcast_entry_{Path(path).stem}", Path(path).resolve())
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def files_of(modules: Iterable[str]) -> Iterator[tuple[str, str]]:
    for name in sorted(modules):
        # Read `__dict__` directly, because `getattr` would trigger the import of a lazy module.
        file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
        if isinstance(file, str):
            yield name, file
