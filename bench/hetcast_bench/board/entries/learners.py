"""Prepare a user's learner so that it can be sent to another process or machine.

A *learner* is a function that takes a `Task`, trains in the task's envs and returns a policy.
"""

import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from hetcast_bench.board.entries.entrants import needs_more_arguments
from hetcast_bench.board.entries.imports import (
    can_be_loaded_afresh,
    file_of,
    files_of,
    importable,
    is_users_file,
    loaded,
    require_source,
    split_name,
)
from hetcast_bench.board.entries.sources import Sources, available, imported_by
from hetcast_gym import InputError
from hetcast_gym.support import quoted


class NotPortableError(Exception):
    """A worker could not unpickle a learner, which must therefore run in the calling process."""


@dataclass(frozen=True)
class Learner:
    """A user's learning function, in a form that can be sent to a worker."""

    folder: Path
    sources: Sources = field(repr=False)
    named: tuple[str, str] | None = None
    """For a learner given as text: its module or file (within `folder`), and the function name."""
    function: Callable[[Any], Any] | None = field(default=None, repr=False)
    """The function itself, if the learner was not given as text. Workers get `pickled` instead."""
    pickled: bytes | None = field(default=None, repr=False)

    @contextmanager
    def loaded(self) -> Iterator[Callable[[Any], Any]]:
        with available(self.sources, self.folder) as folder:
            if self.named is None:
                yield self.function or self._unpickled()
                return
            source, name = self.named
            with loaded(str(folder / source) if source.endswith(".py") else source, name) as learn:
                require_learner(learn)
                yield learn

    def _unpickled(self) -> Callable[[Any], Any]:
        try:
            return pickle.loads(self.pickled or b"")
        except Exception:
            raise NotPortableError from None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": None}


def require_learner(given: Any) -> None:
    """Raise `InputError` unless `given` is or names a learner. No user code is run."""
    if isinstance(given, str):
        if not (named := split_name(given)):
            raise InputError(f"A learner is FILE.py:NAME or MODULE:NAME, not {quoted(given)}.")
        require_source(named[0])
    elif not callable(given) or needs_more_arguments(given):
        raise InputError(f"A learner is a function of one argument, the task, not {quoted(given)}.")


def prepared(given: Any) -> Learner:
    """Build a `Learner` from a function, `FILE.py:NAME` or `MODULE:NAME`."""
    require_learner(given)
    if not (named := split_name(given)):
        return _from_function(given)
    source, name = named
    if source.endswith(".py"):
        file = Path(source).resolve()
        return Learner(file.parent, imported_by(file, file.parent), (file.name, name))
    if not can_be_loaded_afresh(source):
        with loaded(source, name) as function:
            return prepared(function)
    with importable(Path.cwd()):
        top = file_of(source.partition(".")[0])
    if top is None:  # The module is a namespace package, which has no `__init__.py`.
        return Learner(Path.cwd(), {}, named)
    is_package = top.name == "__init__.py"
    folder = top.parents[1] if is_package else top.parent
    sources = imported_by(top, folder, whole_package=is_package) if top.suffix == ".py" else {}
    return Learner(folder, sources, named)


def _from_function(function: Any) -> Learner:
    folder, sources, pickled = Path.cwd(), Sources(), None
    with suppress(Exception):
        file = Path(inspect.getfile(getattr(function, "func", function))).resolve()
        if is_users_file(str(file)) and file.is_file():
            folder, sources = file.parent, imported_by(file, file.parent)
    # Pickle the user's modules as they are now, since a worker may not have their files, and the
    # caller may have changed their variables.
    with suppress(Exception), ExitStack() as stack:
        for name, path in files_of(sys.modules):
            if is_users_file(path) and path.endswith(".py") and sys.modules[name].__name__ == name:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        pickled = cloudpickle.dumps(function)
    return Learner(folder, sources, function=function, pickled=pickled)
