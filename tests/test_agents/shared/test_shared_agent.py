from functools import partial

import numpy as np
import pytest
from agent_helpers import agent_on, trained

from hetcast_agents.training import stages as training
from hetcast_baselines import Simulation
from hetcast_bench import evaluate, train
from obvious import WIDER
from shared_helpers import interrupt_third_measurement

SHORT = Simulation(32, 100, 50)
SMALL = {"envs": 4, "rollout_slots": 8, "hidden": 4}


def test_training_corrects_a_biased_initial_policy():
    agent = agent_on("small", "residual-ppo", {"steps": 12_288, "learning_rate": 0.01})
    agent.actor.tier[-1].bias.data -= 0.7  # Bias the policy towards the small cells.
    before = evaluate("small", agent.policy(), Simulation(64, 60, 20)).gap
    assert evaluate("small", trained(agent).policy(), Simulation(64, 60, 20)).gap < 0.5 * before


@pytest.mark.usefixtures("brief_final_scores")
def test_a_run_across_networks_resumes_and_scores_anywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CURVE", Simulation(2, 10, 0))
    run = partial(train, "tiny", "residual-ppo", steps=128, settings=SMALL | {"networks": "widest"})
    run(tmp_path / "whole")
    interrupt_third_measurement(monkeypatch, training)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "broken")
    assert (
        run(tmp_path / "broken").score.knows == "interaction, costs; copies with the same arrivals"
    )
    np.testing.assert_equal(
        *(dict(np.load(tmp_path / f"{n}/weights.npz")) for n in ("whole", "broken"))
    )
    assert (
        evaluate(WIDER["everything"]["scenario"] | {"drop_cost": 0}, tmp_path / "whole", SHORT).gap
        < 0.2
    )
