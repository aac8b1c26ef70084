import pytest

from hetcast_bench import load_policy
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_gym import InputError


def test_every_policy_and_agent_declares_its_features():
    assert all(entry.support.handles for entry in REGISTRY.values())
    with pytest.raises(InputError, match="adaptive does not support fading"):
        load_policy("fading", "adaptive")
