"""The shared actor as a policy for any network."""

import torch

from hetcast_agents.agent import one_thread
from hetcast_agents.shared.choices import Choices
from hetcast_agents.shared.features import features_of
from hetcast_agents.shared.networks import Actor
from hetcast_gym.internal import Estimator, Network, actions_of, checked_queues
from hetcast_gym.support import Array


class EstimatingPolicy:
    """Keeps its own estimates of the rates, so it has memory, and is simulated."""

    knows = "interaction, costs"
    deterministic = True

    longest_run = 24_000
    """Slots. A call takes a millisecond, so on a slow network its score is left unsettled."""

    def __init__(self, network: Network, actor: Actor) -> None:
        self._network, self._actor = network, actor
        self._actions = actions_of(network, "factored")
        self._sizes = torch.tensor([2, *self._actions.sizes])
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._runs = 0

    def __call__(self, queues: Array) -> Array:
        if len(queues) != self._runs:
            self._runs, self._estimator = len(queues), Estimator(self._network, len(queues))
        observed = self._estimator.observe(checked_queues(self._network, queues))
        seen = {key: torch.from_numpy(part) for key, part in observed.items()}
        with one_thread(), torch.inference_mode():
            choices = Choices(self._actor(features_of(seen), seen), seen, self._sizes, None)
            actions, _ = choices.sample(deterministic=True)
        schedules = self._actions.decode(actions.numpy(), len(queues))
        self._estimator.served(schedules)
        return schedules
