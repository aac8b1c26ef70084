import pickle
import shutil
import sys

from hetcast_bench.board.entries.learners import prepared
from shared_helpers import LEARNER_FILE


def test_a_pickled_learner_includes_its_source_files(tmp_path):
    (tmp_path / "code/package").mkdir(parents=True)
    (tmp_path / "code/package/helper.py").write_text("POLICY = 'ssa'")
    (tmp_path / "code/mine.py").write_text(LEARNER_FILE)
    travelled = pickle.dumps(prepared(f"{tmp_path / 'code/mine.py'}:chosen"))
    shutil.rmtree(tmp_path / "code")
    with pickle.loads(travelled).loaded() as chosen:
        assert chosen() == "ssa"
    del sys.modules["package"], sys.modules["package.helper"]
