import os
import subprocess
import sys
import time

from hetcast_gym.support import write_text
from hetcast_gym.support.folders import scratch_beside

KILLED = """
import os
from hetcast_gym.support import replacing
with replacing("a.txt") as scratch:
    scratch.write_text("half")
    os._exit(9)
"""


def test_abandoned_scratch_files_are_cleared_and_live_ones_kept(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    live = tmp_path / scratch_beside(tmp_path / "elsewhere/b.txt").name
    recent, old = tmp_path / ".partial-0123abcd.txt", tmp_path / ".partial-4567abcd.txt"
    for path in (live, recent, old):
        path.touch()
    os.utime(old, (time.time() - 7200,) * 2)
    write_text(tmp_path / "a.txt", "whole")
    assert set(tmp_path.iterdir()) == {live, recent, tmp_path / "a.txt"}
