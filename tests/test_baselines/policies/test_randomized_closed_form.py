import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    evaluate_exactly,
    randomized,
    simulate,
    ssa,
    ssa_table,
    tabulate,
)
from hetcast_gym import InputError, load_scenario
from obvious import WIDER
from obvious_fading import REFERENCE


@pytest.mark.parametrize("case", ["limit-by-queue", "bursty", "two-cells-fade"])
def test_each_station_has_its_own_probability_of_idling(case):
    scenario = load_scenario(REFERENCE[case]["scenario"])
    idle = [0.1, 0.8, 0.4][: scenario.network.shape[0]]
    base = randomized(scenario, 0.4, idle)
    exact = evaluate_exactly(scenario, base)
    played = simulate(scenario, base, Simulation(64, 1000, 100))
    assert exact.macro_share == pytest.approx(0.4 * 0.9)
    assert exact.cell_share == pytest.approx(0.6 * (1 - np.prod(idle[1:])))
    assert abs(played.average_cost - exact.average_cost) < 2 * played.half_width
    improved = tabulate(scenario, ssa(scenario, 0.4, idle))
    assert (ssa_table(scenario, 0.4, idle).policy.table == improved.table).mean() > 0.99
    assert evaluate_exactly(scenario, improved).average_cost < exact.average_cost
    with pytest.raises(InputError, match="idle_chance must be one number, or"):
        ssa(scenario, 0.4, [0.1] * 5)


@pytest.mark.parametrize("case", WIDER)
def test_randomized_acts_as_its_closed_form_says(case):
    keys = WIDER[case]["scenario"]
    exact = evaluate_exactly(keys, randomized(keys))
    simulated = simulate(keys, randomized(keys), Simulation(400, 400, 50))
    for name in ("delay_cost", "power_cost", "macro_share", "cell_share"):
        assert getattr(simulated, name) == pytest.approx(getattr(exact, name), rel=0.015)
