import os
import shutil
import subprocess
import sys
from pathlib import Path

import hetcast_gym

STEP = """
import gymnasium as gym, hetcast_gym
env = gym.make("HetCast-v0")
env.reset(seed=0)
print(hetcast_gym.__file__, env.step(1)[1])
"""


def test_it_runs_and_says_that_it_compiles_where_nothing_can_be_written(tmp_path):
    package = tmp_path / "hetcast_gym"
    source = Path(hetcast_gym.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in place of each cache folder blocks writing even for root, unlike permissions.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    ignored = "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HETCAST_PROGRESS"
    environment = {name: value for name, value in os.environ.items() if name not in ignored}
    environment["HOME"] = str(package / "__pycache__")
    environment["NUMBA_OPT"] = "0"  # One step does not repay the optimiser's time.
    done = subprocess.run(
        [sys.executable, "-c", STEP], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == f"{package / '__init__.py'} -12.0\n", done.stderr
    (notice,) = done.stderr.splitlines()
    assert "compiling" in notice and "NUMBA_CACHE_DIR" in notice
