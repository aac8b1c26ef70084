"""Time a leaderboard of one simple policy, against `hetcast evaluate` of that policy alone.

Usage: python bench/speed/boards.py [SCENARIO ...]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import seconds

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


def hetcast(folder: Path, cache: str, *arguments: str) -> float:
    """Return the seconds that a `hetcast` command takes, with the rule as its policy."""
    environment = os.environ | {"HETCAST_CACHE": cache, "HETCAST_PROGRESS": "0"}
    command = [sys.executable, "-m", "hetcast_bench", *arguments, "--policy=rule.py:longest_first"]
    return seconds(
        lambda: subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, check=True
        )
    )


def compare(scenario: str, folder: Path) -> None:
    def board(cache: str, out: str) -> float:
        return hetcast(folder, cache, "leaderboard", scenario, f"--out={scenario}-{out}")

    board("0", "compiling")
    first, later = board("cache", "first"), board("cache", "later")
    alone = hetcast(folder, "cache", "evaluate", scenario)
    print(
        f"{scenario}: the first board {first:.1f} s; a later one {later:.1f} s, which is "
        f"{later / alone:.1f} times evaluate",
        flush=True,
    )


def main(scenarios: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "rule.py").write_text(RULE)
        for scenario in scenarios:
            compare(scenario, Path(scratch))


if __name__ == "__main__":
    main(sys.argv[1:] or ["small", "caching", "metro"])
