import numpy as np
import pytest

from hetcast_baselines import export_mdp
from hetcast_baselines.exact import threads
from hetcast_baselines.exact.any_model import any_model
from hetcast_gym import load_scenario
from obvious import LAWS, keys_of


@pytest.mark.parametrize("states_per_thread", [1, 10**9])
@pytest.mark.parametrize("distribution", LAWS)
@pytest.mark.parametrize(
    ("case", "limit"), [("two-cells", 2), ("table2-c", 4), ("tiny", 15), ("periodic", 70)]
)
def test_the_kernels_match_sparse_products(
    case, limit, distribution, states_per_thread, monkeypatch
):
    """Large enough to span many rows, tiles and threads."""
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_STATES_PER_THREAD", states_per_thread)
    scenario = load_scenario(
        keys_of(case, queue_limit=limit, arrivals=distribution, macro={"users": 5, "power": 4})
    )
    model, explicit = any_model(scenario, 1), export_mdp(scenario)
    values = model.zeros()
    values[:] = np.random.default_rng(0).random(model.states) * 20
    expected = model.expect(values, model.zeros())
    np.testing.assert_allclose(expected, explicit.transitions[0] @ values)
    np.testing.assert_allclose(model.arrive(values.copy()), values @ explicit.transitions[0])
    lookahead = explicit.costs + np.transpose([p @ values for p in explicit.transitions])
    residual = lookahead.min(axis=1) - values
    assert model.bellman(values, expected, 0.0) == pytest.approx((residual.min(), residual.max()))
    chosen = lookahead[np.arange(model.states), model.greedy(values, expected)]
    np.testing.assert_allclose(chosen, lookahead.min(axis=1), atol=2e-7)


def test_values_without_padding_never_reach_the_unchecked_loads():
    model = any_model(load_scenario("tiny"), 1)
    for bare in (np.zeros(model.states), np.zeros(model.states + 1)[:-1]):
        with pytest.raises(AssertionError):
            model.expect(bare, model.zeros())
