from hetcast_baselines import Simulation, lower_bound, simulate, ssa


def test_the_index_on_dense():
    bound, plan = lower_bound("dense", budget=100_000), Simulation(8, 1500, 500)
    index, by_ssa = (simulate("dense", p, plan).average_cost for p in (bound.policy, ssa("dense")))
    assert bound.lower_bound < index < min(1.05 * bound.lower_bound, by_ssa)
