"""Collect a learner's source files, so that they can be sent to a worker with no shared disk."""

import ast
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hetcast_bench.board.entries.imports import importable

Sources = dict[str, bytes]
"""File contents, keyed by each file's path relative to a common folder, with `/` separators."""


def imported_by(file: Path, folder: Path, *, whole_package: bool = False) -> Sources:
    """Read `file` and every module or package in `folder` that it imports, directly or not."""
    found, waiting = Sources(), sorted(file.parent.rglob("*.py")) if whole_package else [file]
    while waiting:
        path = waiting.pop()
        name = path.relative_to(folder).as_posix()
        if name in found:
            continue
        found[name] = path.read_bytes()
        for top in _imports(found[name]):
            module, package = folder / f"{top}.py", folder / top
            waiting += [module] if module.is_file() else []
            waiting += [] if top.startswith("hetcast_") else sorted(package.rglob("*.py"))
    return dict(sorted(found.items()))


def _imports(source: bytes) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # Running the file will report its syntax error.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


@contextmanager
def available(sources: Sources, folder: Path) -> Iterator[Path]:
    """Yield a folder that holds the files in `sources`, importable inside the `with` block.

    This is `folder` if its files match `sources` exactly, and otherwise a temporary copy.
    """
    with ExitStack() as stack:
        if not all(_holds(folder / name, content) for name, content in sources.items()):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for name, content in sources.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
        with importable(folder):
            yield folder


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content
