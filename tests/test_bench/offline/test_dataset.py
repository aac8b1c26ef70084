import itertools
import signal
import subprocess
import sys

import minari
import numpy as np
import pytest
from minari.dataset._storages.hdf5_storage import HDF5Storage

from hetcast_baselines import greedy, solve
from hetcast_bench import record_dataset
from hetcast_gym import InputError, load_scenario, schedule_to_action

ID = "hetcast/test/mine-v0"


@pytest.fixture(autouse=True)
def datasets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))
    return tmp_path / "datasets"


@pytest.mark.parametrize("mode", ["joint", "factored"])
@pytest.mark.usefixtures("unnormalised")
def test_the_recovered_env_replays_each_episode(mode, hetcast, tmp_path):
    load_scenario("tiny").replace(name="mine", weight=2, action_mode=mode).save("mine.toml")
    options = "--episodes", 3, "--slots", 30, "--random-share", 0.5, "--seed", 7, "--json"
    printed = hetcast("record", "mine.toml", "--dataset-id", ID, *options)
    (tmp_path / "mine.toml").unlink()
    dataset = minari.load_dataset(ID)
    assert list(minari.list_local_datasets()) == [ID]
    assert dataset.total_steps == printed["steps"] == 90
    env, returns = dataset.recover_environment(), []
    for episode in dataset.iterate_episodes():
        (start,) = dataset.storage.get_episode_metadata([episode.id])
        env.reset(seed=start["seed"], options=start["options"])
        for slot, action in enumerate(episode.actions):
            queues, reward, _, truncated, info = env.step(action)
            assert np.array_equal(queues, episode.observations[slot + 1])
            assert np.array_equal(info["action_mask"], episode.infos["action_mask"][slot + 1])
            assert (reward, truncated) == (episode.rewards[slot], episode.truncations[slot])
        returns.append(episode.rewards.sum())
    assert printed["average_cost"] == pytest.approx(-np.mean(returns) / 30)


def test_the_optimum_scores_1_and_random_actions_0():
    for share, expected in [(0, 1), (1, 0)]:
        made = record_dataset("small", "optimal", f"set-v{share}", episodes=10, random_share=share)
        dataset = minari.load_dataset(made.dataset_id)
        assert dataset.storage.metadata["ref_max_score"] == pytest.approx(
            -1000 * solve("small").average_cost
        )
        returns = np.array([episode.rewards.sum() for episode in dataset.iterate_episodes()])
        assert minari.get_normalized_score(dataset, returns).mean() == pytest.approx(
            expected, abs=0.1
        )


@pytest.fixture
def unnormalised(monkeypatch):
    """Skip the reference scores, which take most of the time of a small recording."""
    monkeypatch.setattr("hetcast_bench.offline.dataset.long_run_reference", lambda _: None)


@pytest.mark.usefixtures("unnormalised")
def test_the_share_of_random_actions_is_as_asked_and_none_is_masked():
    record_dataset("small", "greedy", ID, episodes=5, random_share=0.3)
    policy, departures, expected = greedy("small"), 0, 0
    for episode in minari.load_dataset(ID).iterate_episodes():
        masks = episode.infos["action_mask"][:-1]
        assert masks[np.arange(1000), episode.actions].all()
        departures += (
            schedule_to_action("small", policy(episode.observations[:-1])) != episode.actions
        ).sum()
        expected += 0.3 * (1 - 1 / masks.sum(axis=1)).sum()
    assert departures == pytest.approx(expected, rel=0.1)


@pytest.mark.usefixtures("unnormalised")
def test_ctrl_c_in_the_middle_of_a_write_keeps_whole_episodes(monkeypatch):
    write, calls = HDF5Storage.update_episodes, itertools.count(1)

    def interrupted(storage, episodes):
        if next(calls) == 2:
            signal.raise_signal(signal.SIGINT)
        write(storage, episodes)

    monkeypatch.setattr(HDF5Storage, "update_episodes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        record_dataset("tiny", "greedy", ID, episodes=5, slots=10)
    assert [len(episode) for episode in minari.load_dataset(ID).iterate_episodes()] == [10, 10]


@pytest.mark.usefixtures("unnormalised")
def test_a_failure_leaves_nothing_and_a_dataset_is_never_replaced(datasets):
    with pytest.raises(InputError, match="infeasible"):
        record_dataset("tiny", lambda queues: np.ones((len(queues), 2), int), ID, slots=5)
    assert [path.name for path in (datasets / "hetcast/test").iterdir()] == [
        "namespace_metadata.json"
    ]
    record_dataset("tiny", "greedy", ID, episodes=1, slots=5)
    with pytest.raises(InputError, match="exists"):
        record_dataset("tiny", "greedy", ID, episodes=2, slots=5)
    assert minari.load_dataset(ID).total_steps == 5


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"dataset_id": "../outside-v0"}, "is like"),
        ({"dataset_id": "unversioned"}, "is like"),
        ({"random_share": float("nan")}, "from 0 to 1"),
        ({"episodes": 10**9}, "limit of 20 GB"),
        ({"slots": 10**9}, "limit of 500 MB"),
    ],
)
def test_bad_input_is_refused_at_once(keywords, cause):
    with pytest.raises(InputError, match=cause):
        record_dataset("tiny", "greedy", **{"dataset_id": ID} | keywords)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pip install '\.\[minari\]'"):
        record_dataset("tiny", "greedy", ID)


def test_episodes_start_warm_and_reference_scores_do_not_depend_on_the_seed():
    references = []
    for seed in (0, 5):
        record_dataset("large", "index", f"set-v{seed}", episodes=40, slots=20, seed=seed)
        dataset = minari.load_dataset(f"set-v{seed}")
        references.append([dataset.storage.metadata[f"ref_{end}_score"] for end in ("min", "max")])
        returns = np.array([episode.rewards.sum() for episode in dataset])
        assert returns.mean() / references[-1][1] == pytest.approx(1.006, abs=0.01)
        assert dataset.recover_environment().unwrapped.continuing
    assert references[0] == references[1]


@pytest.mark.usefixtures("unnormalised")
def test_a_warm_start_fits_the_ranking_that_its_env_starts_in():
    keys = {"contents": 2, "popularity": [1, 0], "weight": 1, "queue_limit": 9}
    keys |= {"macro": {"users": 1, "power": 1}}
    keys |= {"shifting": {"mean_slots": 200, "rankings": [[1, 2], [2, 1]]}}
    record_dataset(keys, lambda queues: queues.argmax(axis=2) + 1, ID, episodes=40, slots=1)
    alike = [
        (each.observations[0] == each.observations[1]).all() for each in minari.load_dataset(ID)
    ]
    assert np.mean(alike) > 0.9


ON_A_SMALL_DISK = """
import resource
from typer.testing import CliRunner
from hetcast_bench.cli import app
for most_bytes in (resource.RLIM_INFINITY, 700_000, 20_000):  # The first run may compile.
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    size = f"--episodes={20 if most_bytes > 0 else 1} --dataset-id=in{most_bytes}-v0"
    done = CliRunner().invoke(app, f"record tiny --policy=greedy {size}")
    print(done.exit_code, repr(done.stderr))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -f")
def test_a_full_disk_keeps_the_finished_episodes():
    done = subprocess.run([sys.executable, "-c", ON_A_SMALL_DISK], capture_output=True, text=True)
    _, some, none = done.stdout.splitlines()
    assert all(line.startswith("1 ") and "File too large" in line for line in (some, none))
    assert "in20000-v0" not in minari.list_local_datasets()
    lengths = [len(episode) for episode in minari.load_dataset("in700000-v0")]
    assert set(lengths) == {1000} and f"{len(lengths)} of 20 episodes are kept" in some


@pytest.mark.usefixtures("unnormalised")
def test_datasets_of_neighbouring_seeds_share_no_arrivals():
    def seeds_of(seed):
        record_dataset("tiny", "ssa", f"seed{seed}-v0", episodes=3, slots=5, seed=seed)
        stored = minari.load_dataset(f"seed{seed}-v0").storage.get_episode_metadata(range(3))
        return {episode["seed"] for episode in stored}

    assert len(seeds_of(0) | seeds_of(1)) == 6


@pytest.mark.usefixtures("unnormalised")
def test_the_starting_queues_of_a_large_network_are_stored(monkeypatch):
    monkeypatch.setattr("hetcast_baselines.evaluation.warm_up.warm_up_slots", lambda _: 20)
    scenario = load_scenario("city").replace(contents=1000)
    record_dataset(scenario, "greedy", ID, episodes=2, slots=2)
    dataset = minari.load_dataset(ID)
    (start,) = dataset.storage.get_episode_metadata([1])
    assert start["options"]["queues"].any()
    np.testing.assert_equal(start["options"]["queues"], dataset[1].observations[0])
