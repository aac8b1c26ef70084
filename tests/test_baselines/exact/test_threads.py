"""How many threads the solver uses."""

import os

import pytest

from hetcast_baselines.exact.threads import threads_for


@pytest.mark.parametrize(("asked", "used"), [("1", 1), ("3,2", 3), ("64", 4), ("", 4), ("0", 4)])
def test_omp_num_threads_limits_the_threads(monkeypatch, asked, used):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert threads_for(10**8) == used
