"""Time a leaderboard of one simple policy, against an earlier release and `hetcast evaluate`.

Usage: python bench/speed/boards.py [SCENARIO ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import seconds

RELEASE = "619a6dc"  # The commit of the earlier release that is timed for comparison.
REPOSITORY = Path(__file__).parents[2]
RULE = """
import numpy as np


def longest_first(scenario):
    def policy(seen):
        waiting = (seen["queues"] if isinstance(seen, dict) else seen).sum(axis=1)
        schedules = np.zeros((len(waiting), scenario.network.shape[0]), dtype=int)
        schedules[:, 0] = (waiting.argmax(axis=1) + 1) * (waiting.max(axis=1) >= 3)
        return schedules

    return policy
"""


def hetcast(source: Path, folder: Path, cache: str, *arguments: str) -> float:
    """Return the seconds that a `hetcast` command takes, when run from the checkout `source`."""
    packages = [source, *(source / part for part in ("baselines", "agents", "bench"))]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, packages)),
        "HETCAST_CACHE": str(folder / cache),
        "HETCAST_PROGRESS": "0",
    }
    command = [
        sys.executable,
        "-m",
        "hetcast_bench",
        *arguments,
        "--policy",
        "rule.py:longest_first",
    ]
    return seconds(
        lambda: subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, check=True
        )
    )


def compare(scenario: str, release: Path, folder: Path) -> None:
    def board(source: Path, out: str) -> float:
        return hetcast(
            source, folder, "cache", "leaderboard", scenario, "--out", f"{scenario}-{out}"
        )

    before, first, later = board(release, "release"), board(REPOSITORY, "a"), board(REPOSITORY, "b")
    alone = hetcast(REPOSITORY, folder, "unused", "evaluate", scenario)
    print(
        f"{scenario}: the first board {first:.1f} s, or {first / before:.2f} of the release's "
        f"{before:.1f} s; a later one {later:.1f} s, {later - alone:+.1f} s beside evaluate",
        flush=True,
    )


def main(scenarios: list[str]) -> None:
    """Run the timings on each scenario.

    The environment variable HETCAST_RELEASE may name a checkout of the earlier release whose numba
    kernels are already compiled. Otherwise the release is cloned.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "rule.py").write_text(RULE)
        release = Path(os.environ.get("HETCAST_RELEASE") or folder / "release")
        if not release.exists():
            subprocess.run(["git", "clone", "-q", REPOSITORY, release], check=True)
            subprocess.run(["git", "-C", release, "checkout", "-q", RELEASE], check=True)
            # Run an untimed leaderboard in each checkout, to compile its numba kernels.
            for source in (release, REPOSITORY):
                hetcast(source, folder, "unused", "leaderboard", *scenarios, "--out", source.name)
        for scenario in scenarios:
            compare(scenario, release, folder)


if __name__ == "__main__":
    main(sys.argv[1:] or ["small", "caching", "metro"])
