import minari
import numpy as np

from hetcast_bench import record_dataset
from hetcast_gym import load_scenario
from hetcast_gym.internal import queues_in, rows_of
from obvious_caching import CACHING
from obvious_fading import REFERENCE

CASE = CACHING["one-cell"]
SCENARIO, CHURN = load_scenario(CASE["scenario"]), load_scenario(CACHING["churn"]["scenario"])
CHANNEL = {"power_factor": [0.2, 4], "transition": [[0.8, 0.2], [0.4, 0.6]]}
ALL_THREE = load_scenario(REFERENCE["bursty"]["scenario"])
ALL_THREE = ALL_THREE.replace(
    macro=ALL_THREE.to_dict()["macro"] | {"fading": CHANNEL, "queue_limit": [9, 7]}
)


def replayed_episode(dataset):
    """Check that the recovered env reproduces the second episode, and return that episode."""
    env, episode = dataset.recover_environment(), dataset[1]
    (start,) = dataset.storage.get_episode_metadata([1])
    env.reset(seed=start["seed"], options=rows_of(episode.observations, 0))
    for slot, action in enumerate(episode.actions):
        seen, reward, *_ = env.step(action)
        np.testing.assert_equal(seen, rows_of(episode.observations, slot + 1))
        assert reward == episode.rewards[slot]
    return episode


def test_a_dataset_replays_in_its_env(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    record_dataset(CHURN, "greedy", "test/caching-v0", episodes=2, slots=40, random_share=0.5)
    dataset = minari.load_dataset("test/caching-v0")
    episode = replayed_episode(dataset)
    assert episode.infos["fetches"].any()


def test_a_dataset_replays_with_its_channels(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    record_dataset(ALL_THREE, "greedy", "fading-v0", episodes=2, slots=30)
    dataset = minari.load_dataset("fading-v0")
    episode = replayed_episode(dataset)
    assert queues_in(episode.observations).any()
    assert len(np.unique(episode.observations["power_factor"][:, 0])) == 2
