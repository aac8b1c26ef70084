import itertools

import numpy as np
import pytest

from hetcast_baselines.bounds.box import Box, count_states, neighbours, numbering


@pytest.mark.parametrize(("caps", "total"), [([1, 2], 2), ([3, 1, 2], 4), ([2, 2], 9), ([4], 3)])
def test_a_box_numbers_its_states_in_order(caps, total):
    box = Box(np.array(caps), total)
    states = [s for s in itertools.product(*(range(c + 1) for c in caps)) if sum(s) <= total]
    lengths, up, down = neighbours(box, numbering(box))
    assert (count_states(box), list(map(tuple, lengths.T))) == (len(states), states)
    for (number, state), j in itertools.product(enumerate(states), range(len(caps))):
        longer = (*state[:j], state[j] + 1, *state[j + 1 :])
        assert up[j, number] == (states.index(longer) if longer in states else number)
        assert states[down[j, number]] == (*state[:j], 0, *state[j + 1 :])
