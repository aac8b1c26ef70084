"""Keeping a folder to one writer, and clearing the scratch files that killed writers left."""

import os
import platform
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from hetcast_gym.support.errors import FolderInUseError

_SCRATCH = ".partial-"
_STALE_SECONDS = 3600  # for a file from another machine, whose writer we cannot ask after
_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"


@contextmanager
def claimed(folder: Path, work: str, subfolder: str = ".") -> Iterator[None]:
    """Be the folder's only writer, or raise at once. A killed writer's claim lapses."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / ".lock", timeout=0))
        except Timeout:
            raise FolderInUseError(f"Another process is {work} in {folder}.") from None
        for owned in {folder, folder / subfolder}:
            _clear_scratch(owned, claimed=True)
        yield


def scratch_beside(target: Path) -> Path:
    """A new name that says who is writing, so that others can tell when it is abandoned."""
    _clear_once(target.parent.absolute())
    name = f"{_SCRATCH}{_MACHINE}-{os.getpid()}-{uuid.uuid4().hex[:8]}{target.suffix}"
    return target.with_name(name)


@lru_cache(maxsize=64)
def _clear_once(folder: Path) -> None:
    _clear_scratch(folder, claimed=False)


def _clear_scratch(folder: Path, *, claimed: bool) -> None:
    import psutil

    for path in folder.glob(f"{_SCRATCH}*"):
        machine, _, rest = path.name.removeprefix(_SCRATCH).partition("-")
        process = rest.partition("-")[0]
        with suppress(OSError):
            if machine == _MACHINE and process.isdecimal():
                abandoned = not psutil.pid_exists(int(process))
            else:
                abandoned = claimed or time.time() - path.stat().st_mtime > _STALE_SECONDS
            if abandoned:
                path.unlink()
