from pathlib import Path

from hetcast_baselines import Simulation
from hetcast_bench import evaluate

QUICK = Simulation(2, 20, 20)


def test_a_run_that_used_common_random_numbers_says_so(tmp_path):
    run = Path(__file__).parents[3] / "release/412d4d0/finished/shared"
    assert "copies with the same arrivals" in evaluate("tiny", run, QUICK).knows
