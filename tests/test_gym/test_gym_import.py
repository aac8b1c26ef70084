"""Importing `hetcast_gym`."""

import subprocess
import sys


def test_the_env_loads_nothing_heavy_and_is_found_by_module():
    code = (
        "import sys, gymnasium; gymnasium.make('hetcast_gym:HetCast-v0').reset();"
        "print({'torch', 'matplotlib', 'polars', 'hetcast_baselines'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_import_registers_the_ids_without_loading_numba():
    code = (
        "import sys, gymnasium, hetcast_gym; gymnasium.spec('HetCast-v0');"
        "assert 'numba' not in sys.modules and 'load_scenario' in dir(hetcast_gym)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
