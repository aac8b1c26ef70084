import importlib
import multiprocessing
import sys

import pytest

import hetcast_gym.support  # noqa: F401  (Each forked process would otherwise import numba.)

SOURCES = {
    "hetcast_constants.py": "OFFSET = 100\n",
    "hetcast_intrinsics.py": """
from numba import types
from numba.extending import intrinsic

@intrinsic
def combine(_, a, b):
    return types.int64(a, b), lambda context, builder, signature, given: builder.add(*given)
""",
    "hetcast_helpers.py": """
from hetcast_gym.support import kernel
from hetcast_intrinsics import combine

@kernel(inline="always")
def helper(x):
    return combine(2 * x, 1)
""",
    "hetcast_outer.py": """
from hetcast_constants import OFFSET
from hetcast_gym.support import kernel
from hetcast_helpers import helper

@kernel()
def outer(x):
    return helper(x) + OFFSET
""",
}


def call_outer(folder):
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    outer = importlib.import_module("hetcast_outer").outer
    return outer(5), len(outer.stats.cache_hits)


@pytest.fixture
def run(tmp_path):
    """Run the outer kernel in a new process: its result, and whether it came from the cache."""
    for name, source in SOURCES.items():
        (tmp_path / name).write_text(source)

    def outer():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply_async(call_outer, [tmp_path]).get(timeout=120)

    return outer


def test_an_edit_to_anything_that_a_kernel_inlines_recompiles_it(run, tmp_path):
    assert [run(), run()] == [(111, 0), (111, 1)]
    for name, old, new, result in [
        ("hetcast_intrinsics.py", "builder.add", "builder.sub", 109),
        ("hetcast_helpers.py", "2 * x", "3 * x", 114),
        ("hetcast_constants.py", "100", "200", 214),
    ]:
        (tmp_path / name).write_text(SOURCES[name].replace(old, new))
        assert run() == (result, 0)
