from importlib.resources import files
from pathlib import Path

from hetcast_agents.shared.agent import SharedPPO
from hetcast_agents.shared.pretrained import fluid
from hetcast_agents.training import stages as training
from hetcast_baselines import Simulation, simulate
from hetcast_bench import evaluate
from hetcast_gym import (
    load_scenario,
)


def test_fluid_is_residual_ppo_before_any_training():
    scenario, plan = load_scenario("large"), Simulation(4, 60, 0)
    untrained = training.Training(
        "residual-ppo", SharedPPO, scenario, 3, {"envs": 4}, Path()
    ).untrained
    costs = (simulate(scenario, each, plan).run_costs for each in (untrained, fluid(scenario)))
    assert next(costs) == next(costs)


def test_pretrained_is_small_and_good():
    assert len((files("hetcast_agents.shared") / "pretrained.npz").read_bytes()) < 200_000
    score = evaluate("small", "pretrained", Simulation(8, 200, 100))
    assert (score.exact, score.gap < 0.02) == (False, True)
    swapping = evaluate("caching", "pretrained", Simulation(8, 200, 100))
    assert swapping.fetches > 0 and swapping.average_cost < 8  # the best fixed caches cost 8.86
    assert swapping.gap < 0.6 * evaluate("caching", "fluid", Simulation(8, 200, 100)).gap
