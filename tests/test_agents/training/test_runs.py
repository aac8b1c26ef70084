import pytest

from hetcast_bench import evaluate, train
from hetcast_gym import InputError, load_scenario
from obvious import keys_of
from shared_helpers import quick_settings


@pytest.mark.parametrize(("agent", "steps"), [("afterstate", 4000), ("mlp-ppo", 20_000)])
def test_factored_runs_load(tmp_path, agent, steps):
    scenario = load_scenario("tiny").replace(action_mode="factored")
    run = train(scenario, agent, tmp_path, steps=steps, settings=quick_settings(agent))
    assert evaluate("tiny", tmp_path).gap == run.score.gap < 0.03


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="factored"):
        train("city", "dqn", tmp_path / "never")
    with pytest.raises(InputError, match="Did you mean 'gamma'"):
        train("tiny", "mlp-ppo", tmp_path / "never", settings={"gama": 0.9})
    with pytest.raises(InputError, match="gamma"):
        train("tiny", "mlp-ppo", tmp_path / "never", settings={"gamma": "2"})
    assert not (tmp_path / "never").exists()

    run = tmp_path / "run"
    train("tiny", "afterstate", run, steps=200)
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    for scenario, seed, cause in [("tiny", 1, "seed"), (keys_of("tiny", weight=2), 0, "scenario")]:
        with pytest.raises(InputError, match=f"differs in {cause}"):
            train(scenario, "afterstate", run, steps=200, seed=seed)
    with pytest.raises(InputError, match="not empty"):
        train("tiny", "afterstate", tmp_path, steps=200)
    with pytest.raises(InputError, match="another shape"):
        evaluate("small", run)
    assert before == {path: path.read_bytes() for path in run.glob("*.*")}

    for name in ("weights.npz", "run.json", "scenario.toml"):
        (run / name).write_bytes(before[run / name][:50])
        with pytest.raises(InputError, match=name):
            evaluate("tiny", run)
        with pytest.raises(InputError, match=name):
            train("tiny", "afterstate", run, steps=200)
        (run / name).write_bytes(before[run / name])
