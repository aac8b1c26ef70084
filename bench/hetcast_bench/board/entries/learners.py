"""Prepare a user's learner so that it can be hashed and sent to another process or machine.

A *learner* is a function that takes a `Task`, trains in the task's envs and returns a policy.
"""

import inspect
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from hetcast_bench.board.entries.digests import Digester
from hetcast_bench.board.entries.entrants import needs_more_arguments
from hetcast_bench.board.entries.imports import (
    ImportedFile,
    can_be_loaded_afresh,
    file_of,
    importable,
    is_users_file,
    loaded,
    recording_imports,
    require_source,
    split_name,
)
from hetcast_bench.board.entries.sources import Sources, available, imported_by
from hetcast_gym import InputError
from hetcast_gym.support import quoted


@dataclass(frozen=True)
class Learner:
    """A user's learning function, in a form that can be hashed and sent to a worker."""

    digest: str
    """A hash of the learner's file and name or, for a function object, of its code and data.

    The files that it imports are checked separately, since only running it reveals them.
    """
    folder: Path
    sources: Sources = field(repr=False)
    named: tuple[str, str] | None = None
    """For a learner given as text: its module or file (within `folder`), and the function name."""
    function: Callable[[Any], Any] | None = field(default=None, repr=False)
    """The function itself, if the learner was not given as text. Workers get `pickled` instead."""
    pickled: bytes | None = field(default=None, repr=False)

    @property
    def can_be_pickled(self) -> bool:
        return self.named is not None or self.pickled is not None

    @contextmanager
    def loaded(self) -> Iterator[tuple[Callable[[Any], Any], list[ImportedFile]]]:
        """Yield the learning function, and a list that on exit holds the user's files it imported.

        On exit those modules are removed from `sys.modules`, so that the next job in this process
        imports them from disk again.
        """
        source, name = self.named or ("", "")
        package = "" if source.endswith(".py") else source.partition(".")[0]
        imported: list[ImportedFile] = []
        try:
            with (
                available(self.sources, self.folder) as folder,
                recording_imports(package) as imported,
            ):
                if self.named is None:
                    yield self.function or pickle.loads(self.pickled or b""), imported
                    return
                with loaded(source if package else str(folder / source), name) as function:
                    require_learner(function)
                    yield function, imported
        finally:
            # A compiled extension can load only once in a process, so its package stays imported.
            modules = [(module, file) for module, file, _ in imported if module]
            staying = {name.partition(".")[0] for name, file in modules if not file.endswith(".py")}
            for name, _ in modules:
                if name.partition(".")[0] not in staying:
                    sys.modules.pop(name, None)
            # The learner may have run from a temporary copy of its source files, which has since
            # been deleted. Record where the user's own files are instead.
            imported[:] = [
                (module, self._original_path(file, folder), digest)
                for module, file, digest in imported
            ]

    def _original_path(self, file: str, copy: Path) -> str:
        path = Path(file)
        return str(self.folder / path.relative_to(copy)) if path.is_relative_to(copy) else file

    def has_changed(self) -> bool:
        """Return whether running the learner here changed its global or captured variables."""
        return (
            self.function is not None
            and self.can_be_pickled
            and prepared(self.function).digest != self.digest
        )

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
    """Build a `Learner` from a function, `FILE.py:NAME` or `MODULE:NAME`, without running it."""
    if not (named := split_name(given)):
        return _from_function(given)
    source, name = named
    if source.endswith(".py"):
        file = Path(source).resolve()
        sources = imported_by(file, file.parent)
        return Learner(
            Digester().digest((str(file), name)), file.parent, sources, (file.name, name)
        )
    if not can_be_loaded_afresh(source):
        return Learner(uuid.uuid4().hex, Path.cwd(), {}, function=_lazily_loaded(source, name))
    with importable(Path.cwd()):
        top = file_of(source.partition(".")[0])
    if top is None:  # The module is a namespace package, which has no `__init__.py`.
        return Learner(Digester().digest(named), Path.cwd(), {}, named)
    is_package = top.name == "__init__.py"
    folder = top.parents[1] if is_package else top.parent
    sources = imported_by(top, folder, whole_package=is_package) if top.suffix == ".py" else {}
    return Learner(Digester().digest((str(top), named)), folder, sources, named)


def _lazily_loaded(module: str, name: str) -> Callable[[Any], Any]:
    def learn(task: Any) -> Any:
        with loaded(module, name) as function:
            vars(learn).update(knows=getattr(function, "knows", None))
            return function(task)

    return learn


def _from_function(function: Any) -> Learner:
    digester, digest, pickled = Digester(), uuid.uuid4().hex, None
    folder, sources = Path.cwd(), Sources()
    with suppress(Exception):
        file = Path(inspect.getfile(getattr(function, "func", function))).resolve()
        if is_users_file(str(file)) and file.is_file():
            folder, sources = file.parent, imported_by(file, file.parent)
            del sources[file.name]
    with suppress(Exception):
        digest = digester.digest((function, sources))
    # Pickle the code of the user's modules, since a worker may not have their files.
    by_value = [module for module in digester.modules if module.__name__ in sys.modules]
    with suppress(Exception), ExitStack() as stack:
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        pickled = None if digester.found_wrapper else cloudpickle.dumps(function)
    return Learner(digest, folder, sources, function=function, pickled=pickled)
