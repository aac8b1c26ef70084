"""Prepare a user's learner so that it can be sent to another process or machine.

A *learner* is a function that takes a `Task`, trains in the task's envs and returns a policy.
"""

import ast
import inspect
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from hetcast_bench.board.entries.entrants import needs_more_arguments
from hetcast_bench.board.entries.imports import (
    importable,
    is_users_file,
    loaded,
    place_of,
    split_name,
    users_modules,
)
from hetcast_gym import InputError
from hetcast_gym.support import quoted


class NotPortableError(Exception):
    """A worker could not unpickle a learner, which must therefore run in the calling process."""


@dataclass(frozen=True)
class Learner:
    """A user's training function with its source files, for a worker that has no shared disk."""

    folder: Path
    sources: dict[str, bytes] = field(repr=False)
    """The contents of the learner's Python files, keyed by their paths within `folder`."""
    named: tuple[str, str] | None = None
    """The module or file, and the function's name, if the learner was given as `SOURCE:NAME`."""
    text: str | None = None
    """That `SOURCE:NAME` as it was given, which tells apart files of one name in two folders."""
    function: Callable[[Any], Any] | None = field(default=None, repr=False)
    """The training function, if it was given as an object. Workers get a pickled copy."""
    pickled: bytes | None = field(default=None, repr=False)

    @contextmanager
    def loaded(self) -> Iterator[Callable[[Any], Any]]:
        """Yield the training function. If its files differ or are absent, use a temporary copy."""
        with ExitStack() as stack:
            folder = self.folder
            if not all(_holds(folder / name, content) for name, content in self.sources.items()):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                for name, content in self.sources.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(content)
            stack.enter_context(importable(folder))
            if self.named is None:
                yield self.function or self._unpickled()
            else:
                source, name = self.named
                source = str(folder / source) if source.endswith(".py") else source
                yield _checked(stack.enter_context(loaded(source, name)))

    def _unpickled(self) -> Callable[[Any], Any]:
        try:
            return pickle.loads(self.pickled or b"")
        except Exception:
            raise NotPortableError from None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}


def prepared(given: Any) -> Learner:
    """Package a user's training function, or its `SOURCE:NAME`, for workers."""
    if not isinstance(given, str):
        return _from_function(_checked(given))
    if not (named := split_name(given)):
        raise InputError(f"A learner is FILE.py:NAME or MODULE:NAME, not {quoted(given)}.")
    source, name = named
    if (place := place_of(source)) is None:
        with loaded(source, name) as function:
            return prepared(function)
    sources = _sources_of(place)
    if sources and not any(re.search(rf"\b{name}\b".encode(), text) for text in sources.values()):
        _refuse_if_missing(source, name)
    source = place.name if source.endswith(".py") else source
    return Learner(place.parent, sources, (source, name), given)


def _refuse_if_missing(source: str, name: str) -> None:
    """Load a name that looks misspelt, so that it fails once and at once, and not in every job."""
    try:
        with loaded(source, name):
            pass
    except InputError:
        raise
    except (Exception, SystemExit):  # The learner's row will report a fault of the file itself.
        pass


def _checked(function: Any) -> Any:
    if not callable(function) or needs_more_arguments(function):
        shown = quoted(function)
        if inspect.isfunction(function):
            shown = f"{function.__name__}{inspect.signature(function)}"
        raise InputError(f"A learner is a function of one argument, the task, not {shown}.")
    return function


def _from_function(function: Any) -> Learner:
    folder, sources, pickled = Path.cwd(), {}, None
    with suppress(Exception):
        file = Path(inspect.getfile(getattr(function, "func", function))).resolve()
        if found := _sources_of(file):
            folder, sources = file.parent, found
    # Pickle the user's modules as they are now, since a worker may not have their files, and the
    # caller may have changed their variables.
    with suppress(Exception), ExitStack() as stack:
        for name, file in users_modules(list(sys.modules)).items():
            if file.suffix == ".py" and sys.modules[name].__name__ == name:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        pickled = cloudpickle.dumps(function)
    return Learner(folder, sources, function=function, pickled=pickled)


def _sources_of(place: Path) -> dict[str, bytes]:
    """Read a user's file or package, and the files in its folder that it imports, recursively."""
    folder, found, waiting = place.parent, dict[str, bytes](), [place, *place.rglob("*.py")]
    while waiting:
        path = waiting.pop()
        name = path.relative_to(folder).as_posix()
        if name not in found and path.suffix == ".py" and path.is_file() and is_users_file(path):
            found[name] = path.read_bytes()
            for top in _imports(found[name]):
                waiting += [folder / f"{top}.py", *(folder / top).rglob("*.py")]
    return found


def _imports(source: bytes) -> Iterator[str]:
    """Yield the top-level modules that the source of a file imports."""
    with suppress(SyntaxError, ValueError):  # Running the file will report its syntax error.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content
