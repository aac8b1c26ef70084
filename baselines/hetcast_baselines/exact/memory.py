"""The amount of memory that this process can still allocate."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

# These bytes of a ulimit are kept free, because compiling kernels and starting threads use more
# address space after the memory check.
_RESERVE = 400 * 2**20
# Up to this many bytes are taken to be free, since asking would take longer than using them.
_SURELY_FREE = 32 * 2**20


class _CgroupFiles(NamedTuple):
    """Where one version of Linux control groups reports a group's memory limit and use."""

    mount: str
    limit_file: str
    use_file: str
    droppable: str
    """The key in memory.stat for the page cache that the kernel can free when memory is short."""


_CGROUP_FILES = [
    _CgroupFiles("", "memory.max", "memory.current", "inactive_file"),
    _CgroupFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]


def fits(size: int) -> bool:
    """Return whether this many bytes can be allocated."""
    return size <= _SURELY_FREE or size <= free_bytes()


def free_bytes() -> int:
    """Return the bytes available, given free RAM, any ulimit and any control group's limit."""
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
    """Yield the bytes left under the limit of this process's control group and of each ancestor."""
    groups = {Path()}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers == "" or "memory" in controllers.split(","):
                groups |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    for group in groups:
        for mount, limit_file, use_file, droppable in _CGROUP_FILES:
            folder = root / "sys/fs/cgroup" / mount / group
            # The limit's file may be missing, or may say "max" for no limit.
            with suppress(OSError, ValueError):
                yield int((folder / limit_file).read_text()) - _used(folder, use_file, droppable)


def _used(folder: Path, use_file: str, droppable: str) -> int:
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / use_file).read_text())
        metrics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= int(metrics.get(droppable, 0))
    return used
