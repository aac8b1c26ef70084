"""How much more memory this process may take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Compiling, and starting threads, take address space after the check.
_RESERVE = 400 * 2**20
_CGROUP_FILES = [  # a mount, its limit and use, and the part of that use which can be dropped
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]


def free_bytes() -> int:
    """The least that the machine, the process's own limits and its control groups leave."""
    return max(min(psutil.virtual_memory().available, *_under_ulimits(), *under_cgroups()), 0)


def _under_ulimits() -> Iterator[int]:
    yield sys.maxsize
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in [
            (resource.RLIMIT_AS, used.vms),
            (resource.RLIMIT_DATA, getattr(used, "data", used.rss)),
        ]:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                left = limit - taken
                yield max(left - _RESERVE, left // 4)


def under_cgroups(root: Path = Path("/")) -> Iterator[int]:
    """What is left in this process's control group, and in each one around it."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers == "" or "memory" in controllers.split(","):
                groups |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    for group in groups:
        for mount, limit_file, use_file, droppable in _CGROUP_FILES:
            folder = root / "sys/fs/cgroup" / mount / group
            with suppress(OSError, ValueError):  # no such file, or a limit of "max"
                yield int((folder / limit_file).read_text()) - _used(folder, use_file, droppable)


def _used(folder: Path, use_file: str, droppable: str) -> int:
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / use_file).read_text())
        metrics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= int(metrics.get(droppable, 0))
    return used
