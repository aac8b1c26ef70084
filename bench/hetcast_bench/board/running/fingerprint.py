"""Identify the code that a job's result depends on: HetCast, its pretrained model and libraries.

These fingerprints are part of a job's key, so a saved result is not reused after any of them
changes.
"""

import hashlib
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

_SCORING = [Path(__file__).parents[1], Path(__file__).parents[2] / "learning"]
_CORE_PACKAGES = ["hetcast_gym", "hetcast_baselines"]
_CORE_LIBRARIES = ["numpy", "numba", "scipy"]
_AGENT_PACKAGES = ["hetcast_agents"]
_AGENT_LIBRARIES = ["torch", "stable-baselines3", "sb3-contrib"]


def code_digest(*, agents: bool) -> str:
    """Return a machine-independent hash of the HetCast code that affects scores.

    With `agents`, the hash also covers `hetcast_agents` and its pretrained weights.
    """
    packages = _CORE_PACKAGES + _AGENT_PACKAGES if agents else _CORE_PACKAGES
    digest = hashlib.sha256()
    for folder in [*_SCORING, *map(_folder, packages)]:
        files = (path for path in folder.rglob("*") if path.suffix in (".py", ".npz"))
        for path in sorted(files, key=lambda path: path.parts):
            digest.update(path.relative_to(folder).as_posix().encode())
            content = path.read_bytes()
            digest.update(content.replace(b"\r\n", b"\n") if path.suffix == ".py" else content)
    return digest.hexdigest()[:16]


@cache
def library_versions(*, agents: bool) -> list[str]:
    return list(
        map(metadata.version, _CORE_LIBRARIES + _AGENT_LIBRARIES if agents else _CORE_LIBRARIES)
    )


def _folder(package: str) -> Path:
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent
