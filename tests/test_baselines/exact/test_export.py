import numpy as np
import pytest
from scipy import sparse

from hetcast_baselines import export_mdp
from obvious import Obvious, random_keys


@pytest.mark.parametrize("seed", range(12))
def test_exported_matrices_are_the_obvious_ones(seed, tmp_path):
    transitions, costs = Obvious(random_keys(seed)).explicit()
    export_mdp(random_keys(seed)).save(tmp_path / "mdp.npz")
    stacked = sparse.load_npz(tmp_path / "mdp.npz").toarray()
    np.testing.assert_allclose(stacked, np.concatenate(transitions), atol=1e-12)
    np.testing.assert_allclose(np.load(tmp_path / "mdp.npz")["costs"], costs)
