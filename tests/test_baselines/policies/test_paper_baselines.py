"""`ssa`, `greedy` and `randomized`, against reference costs and definitions."""

import numpy as np
import pytest

from hetcast_baselines import (
    evaluate_exactly,
    greedy,
    randomized,
    ssa,
    ssa_table,
    tabulate,
)
from obvious import REFERENCE, Obvious, keys_of, random_keys


@pytest.mark.parametrize("policy", [ssa, greedy, randomized])
@pytest.mark.parametrize("case", REFERENCE)
def test_reference_costs(case, policy):
    result = evaluate_exactly(keys_of(case), policy(keys_of(case)))
    assert result.average_cost == pytest.approx(REFERENCE[case][policy.__name__], abs=1e-6)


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
