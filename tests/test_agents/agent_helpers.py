"""Building and training an agent directly, without a run's folder or a final score."""

from hetcast_agents.common.saving import arrays_of
from hetcast_agents.common.seeding import seeded
from hetcast_agents.common.settings import configured
from hetcast_bench.board.entries.registry import REGISTRY
from hetcast_gym import HetCastVectorEnv, load_scenario


def agent_on(scenario, name, changes, shown=None, **keywords):
    """Return a new agent, whose env gets `keywords`. It is told the network of `shown`, if any."""
    kind, scenario = REGISTRY[name].load(), load_scenario(scenario)
    settings = configured(kind, scenario, changes)
    keywords = {"action_mode": kind.action_mode, "autoreset_mode": "SameStep"} | keywords
    env = HetCastVectorEnv(settings.envs, scenario, max_episode_steps=None, **keywords)
    with seeded(0):
        return kind((shown or scenario).network, env, settings)


def trained(agent):
    with seeded(0):
        agent.learn(0, agent.settings.steps, 0)
    return agent


def weights_of(agent):
    return arrays_of(agent.weights())
