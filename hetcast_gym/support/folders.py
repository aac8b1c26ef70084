"""Output folders: locking one, keeping its earlier results, and deleting its abandoned files."""

import itertools
import os
import platform
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from hetcast_gym.support.errors import FolderInUseError, printable

_SCRATCH = ".partial-"
# We cannot check whether a process on another machine is alive, so its temporary files count as
# abandoned at this age.
_STALE_SECONDS = 3600
_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"


@contextmanager
def claimed(folder: Path, work: str, subfolder: str = ".") -> Iterator[None]:
    """Lock `folder` for this process, or raise `FolderInUseError` at once if it is locked.

    The lock is released even if the process is killed. `work`, such as "training", goes into the
    error message. Abandoned temporary files in `folder` and `subfolder` are deleted.
    """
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


def keep_earlier(paths: Sequence[Path]) -> None:
    """Copy those of `paths` that exist into a new folder `earlier/N` beside them, and say so."""
    if not (present := [path for path in paths if path.is_file()]):
        return
    numbered = (present[0].parent / "earlier" / str(number) for number in itertools.count(1))
    folder = next(each for each in numbered if not each.exists())
    folder.mkdir(parents=True)
    for path in present:
        shutil.copy2(path, folder)
    print(printable(f"The earlier {present[0].stem} files are kept in {folder}."), file=sys.stderr)


def scratch_beside(target: Path) -> Path:
    """Return a unique temporary path in the folder of `target`.

    The name identifies this machine and process, so that others can tell when the file is
    abandoned.
    """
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
