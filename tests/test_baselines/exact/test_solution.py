import numpy as np
import pytest

from hetcast_baselines import (
    load_solution,
    solve,
)
from hetcast_gym import InputError
from obvious import keys_of
from obvious_caching import CACHING

ONE_CELL = CACHING["one-cell"]["scenario"]


def test_solutions_are_saved_and_tied_to_their_scenario(tmp_path):
    solution, path = solve("tiny", "spia"), tmp_path / "tiny.npz"
    solution.save(path)
    loaded = load_solution(path, keys_of("tiny"))
    assert loaded.summary() == solution.summary()
    assert (loaded.policy.table == solution.policy.table).all()
    assert (loaded.relative_values == solution.relative_values).all()
    with pytest.raises(InputError, match=r"another scenario.*weight"):
        load_solution(path, keys_of("tiny", weight=2))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged"):
        load_solution(path)


def test_a_pickle_in_a_solution_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    solve("tiny").save(tmp_path / "tiny.npz")
    np.savez(
        tmp_path / "trap.npz", **dict(np.load(tmp_path / "tiny.npz"), policy=np.array([Trap()]))
    )
    with pytest.raises(InputError, match="damaged"):
        load_solution(tmp_path / "trap.npz")
    assert not (tmp_path / "ran").exists()


def test_a_solution_with_changing_caches_is_saved_and_loaded(tmp_path):
    solution = solve(ONE_CELL)
    solution.save(tmp_path / "solved.npz")
    loaded = load_solution(tmp_path / "solved.npz", ONE_CELL)
    np.testing.assert_equal(loaded.policy.table, solution.policy.table)
