"""Where the picture places the stations."""

import numpy as np

from hetcast_gym import load_scenario
from hetcast_gym.rendering.places import places_of


def test_a_grid_of_interfering_cells_is_drawn_as_a_grid():
    dense = load_scenario("dense")
    cells = places_of(dense).stations
    distances = np.linalg.norm(cells[:, np.newaxis] - cells, axis=2)[1:, 1:]
    interfere = np.array([np.isin(range(1, 17), own) for own in dense.network.conflicts[1:]])
    assert distances[interfere].max() < distances[~interfere & (distances > 0)].min()
