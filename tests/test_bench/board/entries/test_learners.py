import pickle
import shutil
import sys

from hetcast_bench.board.entries.learners import prepared

FILE = """
import functools
from pathlib import Path

@functools.cache
def chosen():
    from package.helper import POLICY
    return POLICY

def learn(task):
    with Path("calls").open("a") as calls:
        print(task.seed, file=calls)
    env = task.make_vec(4)
    env.reset()
    env.step([0, 0, 0, 0])
    return chosen()
"""


def test_a_pickled_learner_includes_its_source_files(tmp_path):
    (tmp_path / "code/package").mkdir(parents=True)
    (tmp_path / "code/package/helper.py").write_text("POLICY = 'ssa'")
    (tmp_path / "code/mine.py").write_text(FILE)
    travelled = pickle.dumps(prepared(f"{tmp_path / 'code/mine.py'}:chosen"))
    shutil.rmtree(tmp_path / "code")
    with pickle.loads(travelled).loaded() as (chosen, _):
        assert chosen() == "ssa"
    assert "package.helper" not in sys.modules
