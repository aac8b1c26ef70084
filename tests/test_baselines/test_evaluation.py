import numpy as np
import pytest

from hetcast_baselines import (
    Simulation,
    TablePolicy,
    evaluate_exactly,
    greedy,
    randomized,
    simulate,
    solve,
    ssa,
    ssa_table,
    tabulate,
)
from hetcast_gym import InputError
from obvious import REFERENCE, Obvious, keys_of, random_keys


@pytest.mark.parametrize("policy", [ssa, greedy, randomized])
@pytest.mark.parametrize("case", REFERENCE)
def test_reference_costs(case, policy):
    result = evaluate_exactly(keys_of(case), policy(keys_of(case)))
    assert result.average_cost == pytest.approx(REFERENCE[case][policy.__name__], abs=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_arbitrary_tables_against_matrix_powers(seed):
    keys = random_keys(seed, most_states=150)
    obvious, rng = Obvious(keys), np.random.default_rng(seed)
    table = rng.integers(len(obvious.actions), size=len(obvious.states))
    table *= rng.random(len(table)) < rng.random()
    share = obvious.long_run(table)
    result = evaluate_exactly(
        keys, TablePolicy(keys, table.reshape([obvious.limit + 1] * len(obvious.queues)))
    )
    assert result.delay_cost == pytest.approx(share @ np.sum(obvious.states, axis=1), abs=1e-6)
    assert result.power_cost == pytest.approx(
        share @ [obvious.power(obvious.actions[a]) for a in table], abs=1e-6
    )
    by_macro = [obvious.actions[a][0] > 0 for a in table]
    by_cells = [any(obvious.actions[a][1:]) for a in table]
    assert (result.macro_share, result.cell_share) == pytest.approx(
        (share @ by_macro, share @ by_cells), abs=1e-6
    )


def test_two_closed_classes_are_weighed_by_the_chance_of_reaching_them():
    """The first request decides which content is served for ever; the other's queue fills."""
    keys = keys_of("periodic", contents=2, zipf=None, popularity=[0.7, 0.3], queue_limit=2)
    table = np.array([[0, 1, 1], [2, 0, 1], [2, 2, 0]])
    obvious = Obvious(keys)
    share = obvious.long_run(table.ravel())
    assert share.reshape(3, 3)[2].sum() > 0.1 < share.reshape(3, 3)[:, 2].sum()
    result = evaluate_exactly(keys, TablePolicy(keys, table))
    assert result.delay_cost == pytest.approx(share @ np.sum(obvious.states, axis=1))


def test_a_queue_that_fills_very_slowly_still_counts():
    keys = keys_of("tiny", popularity=[1 - 1e-6, 1e-6], queue_limit=3, weight=5)
    assert evaluate_exactly(keys, greedy(keys)).average_cost == pytest.approx(9, abs=1e-6)


def test_all_idle_counts_only_queues_with_traffic():
    result = evaluate_exactly(
        keys_of("queue-without-traffic"), lambda q: np.zeros((len(q), 2), int)
    )
    assert (result.average_cost, result.drop_rate) == pytest.approx((12, 1))


@pytest.mark.parametrize("policy", [ssa, greedy, randomized])
def test_simulation_agrees_with_exact_figures(policy):
    keys = keys_of("poisson")
    exact, simulated = evaluate_exactly(keys, policy(keys)), simulate(keys, policy(keys))
    assert abs(simulated.average_cost - exact.average_cost) < 2 * simulated.half_width < 0.1
    for name in ("delay_cost", "power_cost", "drop_rate", "macro_share", "cell_share"):
        assert getattr(simulated, name) == pytest.approx(getattr(exact, name), rel=0.02)


def test_intervals_cover_95_percent():
    policy = solve("tiny").policy
    results = [simulate("tiny", policy, Simulation(5, 60, 15, seed)) for seed in range(0, 2000, 5)]
    covered = [abs(r.average_cost - REFERENCE["tiny"]["optimal"]) < r.half_width for r in results]
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.parametrize(
    ("name", "policy", "cost", "half_width"),
    [
        ("large", ssa, 413.5, 0.2),
        ("large", greedy, 987.8, 0.4),
        ("city", ssa, 18_052, 15),
        ("city", greedy, 18_117, 35),
    ],
)
def test_large_networks_agree_with_independent_simulations(name, policy, cost, half_width):
    result = simulate(name, policy(name))
    assert abs(result.average_cost - cost) < np.hypot(result.half_width, half_width)


def test_randomized_is_exact_at_any_size():
    assert evaluate_exactly("large", randomized("large")).average_cost == pytest.approx(
        1090.209, abs=5e-4
    )
    assert evaluate_exactly("city", randomized("city")).average_cost == pytest.approx(
        40_516.34, abs=5e-3
    )


@pytest.mark.parametrize("seed", range(30))
def test_greedy_and_ssa_against_their_definitions(seed):
    keys = random_keys(seed)
    obvious = Obvious(keys)
    scores = [
        [obvious.cost(obvious.after(s, u), u) for u in obvious.actions] for s in obvious.states
    ]
    assert (tabulate(keys, greedy(keys)).table.ravel() == np.round(scores, 9).argmin(axis=1)).all()
    assert (ssa_table(keys).policy.table == tabulate(keys, ssa(keys)).table).all()
    base, improved = (
        evaluate_exactly(keys, policy(keys)).average_cost for policy in (randomized, ssa)
    )
    assert improved <= base + 1e-8


@pytest.mark.parametrize("schedule", [[1, 1], [0, 2], [4, 0], [-1, 0], [0.5, 0], [0]])
@pytest.mark.parametrize("method", [simulate, evaluate_exactly])
def test_infeasible_schedules_are_refused(method, schedule):
    with pytest.raises(InputError, match="chedule"):
        method("small", lambda queues: np.tile(schedule, (len(queues), 1)))
