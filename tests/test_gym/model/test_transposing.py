"""The SIMD transpose that builds observations and masks."""

import itertools

import numpy as np
import pytest

from hetcast_gym.model._transposing import transpose_rows


@pytest.mark.parametrize("kinds", [("i1", "i1"), ("i2", "f4"), ("i4", "f4")])
def test_transposing_agrees_with_numpy_and_stays_inside_its_result(kinds):
    rng = np.random.default_rng(0)
    for envs, entries in itertools.product([1, 31, 32, 47, 48, 100], [1, 3, 7, 8, 15, 17, 70]):
        source = rng.integers(100, size=(6, envs + 3)).astype(kinds[0])
        source[5], rows = 0, rng.integers(9, size=entries).clip(max=5)
        memory = np.full((envs + 20, entries), -1, kinds[1])
        transpose_rows(source, rows, 5, memory[:envs])
        assert (memory[:envs] == source[rows, :envs].T).all() and (memory[envs:] == -1).all()
