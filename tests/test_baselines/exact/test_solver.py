import numpy as np
import pytest
from scipy import sparse

from hetcast_baselines import ConvergenceError, evaluate_exactly, export_mdp, load_solution, solve
from hetcast_baselines.exact import threads
from hetcast_baselines.exact.any_model import any_model
from hetcast_bench.paper.experiments import as_printed
from hetcast_gym import InputError, load_scenario
from obvious import LAWS, REFERENCE, Obvious, keys_of, random_keys

SMALLER = [case for case in REFERENCE if case != "two-cells"]


@pytest.mark.parametrize(
    ("case", "method"),
    [("two-cells", "rvi")] + [(c, m) for c in SMALLER for m in ("rvi", "pia", "spia")],
)
def test_reference_optima(case, method):
    solution, optimum = solve(keys_of(case), method), REFERENCE[case]["optimal"]
    assert solution.lower - 1e-8 <= optimum <= solution.upper + 1e-8
    assert solution.upper - solution.lower <= 1e-8
    assert evaluate_exactly(keys_of(case), solution.policy).average_cost == pytest.approx(
        optimum, abs=1e-6
    )


@pytest.mark.parametrize("seed", range(45))
def test_it_agrees_with_a_linear_program_and_masking_changes_nothing(seed):
    keys = random_keys(seed)
    obvious = Obvious(keys)
    optimum = obvious.optimum()
    assert obvious.optimum(masked=True) == pytest.approx(optimum, abs=1e-6)
    transitions, costs = obvious.explicit()
    for method in ("rvi", "pia", "spia"):
        solution = solve(keys, method)
        assert solution.average_cost == pytest.approx(optimum, abs=1e-6)
        values, table = solution.relative_values.ravel(), solution.policy.table.ravel()
        lookahead = costs + (transitions @ values).T
        np.testing.assert_allclose(lookahead.min(axis=1) - values, optimum, atol=1e-6)
        assert all(
            obvious.allowed(s, obvious.actions[a])
            for s, a in zip(obvious.states, table, strict=True)
        )


@pytest.mark.parametrize("seed", range(12))
def test_exported_matrices_are_the_obvious_ones(seed, tmp_path):
    transitions, costs = Obvious(random_keys(seed)).explicit()
    export_mdp(random_keys(seed)).save(tmp_path / "mdp.npz")
    stacked = sparse.load_npz(tmp_path / "mdp.npz").toarray()
    np.testing.assert_allclose(stacked, np.concatenate(transitions), atol=1e-12)
    np.testing.assert_allclose(np.load(tmp_path / "mdp.npz")["costs"], costs)


@pytest.mark.parametrize("states_per_thread", [1, 10**9])
@pytest.mark.parametrize("distribution", LAWS)
@pytest.mark.parametrize(
    ("case", "limit"), [("two-cells", 2), ("table2-c", 4), ("tiny", 15), ("periodic", 70)]
)
def test_the_kernels_match_sparse_products(
    case, limit, distribution, states_per_thread, monkeypatch
):
    """Large enough to span many rows, tiles and threads."""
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


@pytest.mark.parametrize("limit", [9, 14, 19])
def test_higher_limits(limit):
    assert solve(keys_of("table2-c", queue_limit=limit)).average_cost == pytest.approx(
        11.10762818, abs=2e-8
    )


def test_algorithm_1_as_printed_stops_short():
    cost, iterations = as_printed(load_scenario(keys_of("table2-b")))
    assert (round(cost, 3), iterations) == (11.418, 2)


def test_spia_skips_most_minimisations_and_pia_none():
    plain, structured = (solve(keys_of("table2-c"), method) for method in ("pia", "spia"))
    assert plain.skipped == 0
    assert 0.5 < structured.skipped / (structured.iterations * structured.states) < 1
    assert (plain.policy.table == structured.policy.table).all()


@pytest.mark.parametrize("method", ["rvi", "pia", "spia"])
def test_it_says_when_it_has_not_converged(method):
    with pytest.raises(ConvergenceError, match="did not converge in 2 iterations"):
        solve("small", method, max_iterations=2)


def test_value_iteration_hands_over_when_it_crawls():
    cell = {"users": 0, "cache": [1], "power": 2}
    assert solve(keys_of("table2-a", weight=1e6, small_cells=[cell])).average_cost == pytest.approx(
        8
    )


@pytest.mark.parametrize("method", ["rvi", "pia", "spia"])
def test_a_long_period(method):
    best = min((k + 1) / 2 + 4 * 3000 / k for k in range(1, 301))
    assert solve(
        keys_of("periodic", queue_limit=300, weight=3000), method
    ).average_cost == pytest.approx(best)


def test_refusals():
    with pytest.raises(InputError, match=r"11\^100,001 states"):
        solve(keys_of("small", contents=100_000))
    with pytest.raises(InputError, match="past the limit"):
        solve(
            keys_of(
                "periodic",
                queue_limit=50_000,
                arrivals="poisson",
                macro={"users": 10**5, "power": 1},
            )
        )
    with pytest.raises(InputError, match=r"1.49e80 states.*hetcast bound"):
        solve("large")
    with pytest.raises(InputError, match="1,004,006,004,001 states"):
        solve(keys_of("small", queue_limit=1000))
    with pytest.raises(InputError, match="not stationary"):
        solve("shifting")
    with pytest.raises(InputError, match="past the limit"):
        export_mdp("two-cells")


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


def test_values_without_padding_never_reach_the_unchecked_loads():
    model = any_model(load_scenario("tiny"), 1)
    for bare in (np.zeros(model.states), np.zeros(model.states + 1)[:-1]):
        with pytest.raises(AssertionError):
            model.expect(bare, model.zeros())
