from importlib.resources import files

from agent_helpers import agent_on

from hetcast_baselines import Simulation, simulate
from hetcast_bench import evaluate, load_policy


def test_fluid_is_residual_ppo_before_any_training():
    policies = agent_on("large", "residual-ppo", {}).policy(), load_policy("large", "fluid")
    untrained, fluid = (simulate("large", each, Simulation(4, 60, 0)) for each in policies)
    assert untrained.run_costs == fluid.run_costs


def test_pretrained_is_small_and_good():
    assert len((files("hetcast_agents.shared") / "pretrained.npz").read_bytes()) < 200_000
    score = evaluate("small", "pretrained", Simulation(64, 150, 50))
    assert (score.exact, score.gap < 0.02) == (False, True)
    swapping, fluid = (
        evaluate("caching", name, Simulation(256, 200, 100)) for name in ("pretrained", "fluid")
    )
    assert swapping.fetches > 0 and swapping.average_cost < 8  # the best fixed caches cost 8.86
    assert swapping.gap < 0.6 * fluid.gap
