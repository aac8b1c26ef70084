"""The numbers of states and actions of a network."""

import pytest

from hetcast_gym import load_scenario
from obvious import REFERENCE, keys_of


@pytest.mark.parametrize("case", REFERENCE)
def test_state_and_action_counts_match_the_reference(case):
    network = load_scenario(keys_of(case)).network
    assert network.state_count == REFERENCE[case]["states"]
    assert network.action_count == REFERENCE[case]["actions"]
