import itertools

import numpy as np
import pytest
from scipy import optimize

from hetcast_baselines.policies._independent_set_kernels import heaviest_independent_set
from hetcast_baselines.policies.independent_sets import conflicts_of
from hetcast_gym import random_scenario


def most_claimed(network, claims):
    rows = np.array([np.isin(range(len(claims)), cells) for cells in network.interference])
    constraint = optimize.LinearConstraint(rows, ub=1)
    return -optimize.milp(-claims, constraints=constraint, integrality=1, bounds=(0, 1)).fun


@pytest.mark.parametrize(
    ("cells", "probability", "exact"),
    [(6, 0.5, True), (20, 0.2, True), (90, 0.012, True), (64, 0.1, False)],
)
def test_the_cells_on_air_against_an_integer_program(cells, probability, exact):
    rng = np.random.default_rng(cells)
    pairs = [
        list(p)
        for p in itertools.combinations(range(1, cells + 1), 2)
        if rng.random() < probability
    ]
    network = random_scenario(0, cells=cells).replace(interference=pairs).network
    claims = rng.exponential(size=(10, cells + 1)) * (rng.random((10, cells + 1)) < 0.8)
    claims[:, 0] = 0  # The macro station takes no part.
    conflicts, on_air = conflicts_of(network), np.ones(claims.shape, bool)
    for weights, chosen in zip(claims, on_air, strict=True):
        heaviest_independent_set(conflicts, weights, np.empty(conflicts.first_node[-1] + 1), chosen)
    assert not any(on_air[:, pair].all(axis=1).any() for pair in pairs)
    shares = (claims * on_air).sum(axis=1) / [most_claimed(network, each) for each in claims]
    assert (len(conflicts.others) == 0) == exact
    assert shares.mean() > (1 - 1e-9 if exact else 0.95)
