"""Importing `hetcast_gym`."""

import subprocess
import sys


def test_the_env_loads_nothing_heavy_and_is_found_by_module():
    code = (
        "import sys, gymnasium; gymnasium.make('hetcast_gym:HetCast-v0').reset();"
        "print({'torch', 'matplotlib', 'polars', 'hetcast_baselines'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
