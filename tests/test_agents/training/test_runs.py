import pytest

from hetcast_bench import evaluate, train
from hetcast_gym import InputError, load_scenario
from obvious import keys_of


def test_a_run_with_factored_actions_loads_on_a_scenario_with_joint_ones(tmp_path):
    scenario = load_scenario("tiny").replace(action_mode="factored")
    for agent in ("afterstate", "mlp-ppo"):
        run = train(scenario, agent, tmp_path / agent, steps=20)
        assert evaluate("tiny", tmp_path / agent).average_cost == run.score.average_cost


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="factored"):
        train("city", "dqn", tmp_path / "never")
    with pytest.raises(InputError, match="Did you mean 'gamma'"):
        train("tiny", "mlp-ppo", tmp_path / "never", settings={"gama": 0.9})
    with pytest.raises(InputError, match="gamma"):
        train("tiny", "mlp-ppo", tmp_path / "never", settings={"gamma": "2"})
    with pytest.raises(InputError, match=r"Setting learning_rate: .* finite"):
        train("tiny", "mlp-ppo", tmp_path / "never", settings={"learning_rate": "inf"})
    with pytest.raises(InputError, match="Unknown setting 'levels'"):
        train("tiny", "residual-ppo", tmp_path / "never", settings={"levels": False})
    assert not (tmp_path / "never").exists()

    run = tmp_path / "run"
    train("tiny", "afterstate", run, steps=20)
    before = {path: path.read_bytes() for path in run.glob("*.*")}
    for scenario, seed, cause in [("tiny", 1, "seed"), (keys_of("tiny", weight=2), 0, "scenario")]:
        with pytest.raises(InputError, match=f"differs in {cause}"):
            train(scenario, "afterstate", run, steps=20, seed=seed)
    with pytest.raises(InputError, match="not empty"):
        train("tiny", "afterstate", tmp_path, steps=20)
    with pytest.raises(InputError, match="another shape"):
        evaluate("small", run)
    assert before == {path: path.read_bytes() for path in run.glob("*.*")}

    for name in ("weights.npz", "run.json", "scenario.toml"):
        (run / name).write_bytes(before[run / name][:50])
        with pytest.raises(InputError, match=name):
            evaluate("tiny", run)
        with pytest.raises(InputError, match=name):
            train("tiny", "afterstate", run, steps=20)
        (run / name).write_bytes(before[run / name])
