"""The `team-ppo` agent: PPO for a *team*, in which each station decides from its own queues alone.

Training uses a central critic that sees all queues. Like the baseline `local`, a station scores a
queue with W waiting requests and request rate r by W (W + 1) / 2r, and sends if the score exceeds a
threshold. Small neural networks correct the scores, and the thresholds are learned. The rates are
estimated during training and stored with the weights.
"""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from torch import Tensor, nn
from torch.nn.functional import pad

from hetcast_agents.common.agent import LONGEST_RUN
from hetcast_agents.common.seeding import one_thread
from hetcast_agents.shared.agent import SharedPPO, SharedSettings
from hetcast_agents.shared.choices import NEVER, Logits
from hetcast_agents.shared.features import features_of
from hetcast_agents.shared.networks import correction
from hetcast_agents.shared.playing import knowledge
from hetcast_agents.shared.scale import cost_scale
from hetcast_baselines.internal import Ages, TeamPolicy, best_sends
from hetcast_gym import Policy
from hetcast_gym.internal import IGNORES_FADING, Network, Team, queues_in
from hetcast_gym.support import Array

# The upper limit on the learned inverse temperature, which keeps the policy exploring.
_MAX_SHARPNESS = 36.0
# The macro station cannot see the cells' queues, so it estimates each as its rate times the slots
# since the last macro send. A cell also clears the contents that it caches, so their estimates are
# capped at this multiple of sqrt(rate), times a learned factor.
_QUEUE_ESTIMATE_CAP = 3.0


class TeamActor(nn.Module):
    """An actor in which each station's logits depend only on what that station observes.

    A send's *margin* is the log of W (W + 1) / 2r over the station's threshold, for W waiting
    requests and r new ones per slot. A positive margin favours sending.
    """

    features_of = staticmethod(features_of)  # Only the central critic uses these features.
    rates: Tensor
    stages: Tensor

    def __init__(self, network: Network, hidden: int) -> None:
        super().__init__()
        self._network, stations = network, network.shape[0]
        self._prices = torch.tensor(network.send_costs, dtype=torch.float32)
        self._held = torch.tensor(network.cached)
        silenced = [sum(other > n for other in own) for n, own in enumerate(network.conflicts)]
        self._silenced = torch.tensor(silenced, dtype=torch.float32)
        self.register_buffer("rates", torch.ones(network.shape))
        self.register_buffer("stages", torch.zeros(()))
        self.content, self.queue = correction(8, hidden), correction(7, hidden)
        self.thresholds = nn.Parameter(torch.zeros(stations))
        self.cap = nn.Parameter(torch.zeros(()))
        self.sharpness = nn.Parameter(torch.full((2,), -0.43))

    def record_rates(self, rates: Tensor) -> None:
        """Add the rates `[N+1, M]` that one stage of training estimated to their running mean."""
        self.stages += 1
        self.rates += (rates - self.rates) / self.stages

    def macro_margins(self, seen: Tensor, ages: Tensor, rates: Tensor) -> Tensor:
        """Return the macro station's unscaled logit for sending each content, `[batch, M]`.

        A positive logit favours sending. It depends on the macro station's own queues, `seen`, and
        on `ages`, the number of slots since the macro station last sent each content.
        """
        in_cells, rate = rates[:, 1:], rates.sum(1) + 1e-6
        caps = (_QUEUE_ESTIMATE_CAP * (3 * self.cap).exp() * in_cells.sqrt()).masked_fill(
            ~self._held[1:], 1e9
        )
        waiting = seen + (in_cells * ages[:, None]).minimum(caps).sum(1)
        channels = torch.tensor(self._network.channels[0])
        price = cost_scale(rate, self._prices[0], channels)[:, None] / 2
        margin = _log(waiting * (waiting + waiting.clamp(max=1)) / (2 * rate * price))
        own_margin = _log(seen * (seen + 1) / (2 * rates[:, 0] * price + 1e-6))
        features = [
            margin / 2,
            own_margin / 3,
            seen / (waiting + 1e-3),
            rates[:, 0] / rate,
            _log(rate) / 2,
            _log(waiting) / 2 - 1,
            _log(1 + ages) / 2 - 1,
            (margin - margin.amax(1, keepdim=True)).exp(),
        ]
        return margin + self.content(torch.stack(features, 2))[..., 0] - 3 * self.thresholds[0]

    def cell_margins(self, seen: Tensor, rates: Tensor, cells: slice) -> Tensor:
        """Return each cell's unscaled logit for sending each content, `[batch, cell, M]`.

        A positive logit favours sending. A cell's logits depend on no other station's queues.
        """
        b, n, m = (seen * self._held[cells]).nonzero(as_tuple=True)
        waiting, rate, whole = seen[b, n, m], rates[:, cells][b, n, m] + 1e-6, rates.sum(1)[b, m]
        silenced, price = self._silenced[cells][n], 1 + self._prices[cells][n, m]
        margin = _log(waiting * (waiting + 1) / (2 * rate * price * (1 + silenced)))
        features = [
            margin / 2,
            _log(waiting),
            _log(rate) / 2 + 1,
            _log(whole) / 2,
            _log(rates[b, 0, m]) / 2 + 1,
            _log(seen.sum(2)[b, n]) / 2 - 1,
            silenced / 2,
        ]
        margin = margin + self.queue(torch.stack(features, 1))[:, 0] - 3 * self.thresholds[cells][n]
        return torch.full_like(seen, NEVER).index_put((b, n, m), margin)

    def forward(self, features: Any, seen: dict[str, Tensor]) -> Logits:
        for_macro, for_cells = _MAX_SHARPNESS * (3 * self.sharpness).sigmoid()
        queues, rates = seen["queues"], seen["rates"][:, 0]
        macro = for_macro * self.macro_margins(queues[:, 0], seen["ages"], rates)
        cells = for_cells * self.cell_margins(queues[:, 1:], rates, slice(1, None))
        sends = pad(torch.cat([macro[:, None], cells], 1), (1, 0))
        if self._network.shared_band and self._network.channels[0] == 1:
            # Choosing the macro tier already means sending, so the macro station may not also idle.
            sends[:, 0, 0] = NEVER
        contents = torch.arange(sends.shape[2]).expand_as(sends)
        return Logits(macro.amax(1), sends, contents, independent_tiers=True)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-3).log()


@IGNORES_FADING
class _Stations:
    """Plays a trained `TeamActor` one station at a time, from that station's observations."""

    deterministic, longest_run = True, LONGEST_RUN
    note = "it is a formula of ours plus learned corrections"

    def __init__(self, network: Network, actor: TeamActor, knows: str) -> None:
        self._network, self._actor, self.knows = network, actor, knows
        self._names = Team(network, "local").names
        self.reset(0)

    def reset(self, seed: int) -> None:
        self._ages = Ages(0, 0)

    def __call__(self, name: str, seen: Any, masks: Array) -> Array:
        n, queues = self._names.index(name), torch.from_numpy(queues_in(seen))
        rates = self._actor.rates.expand(len(queues), -1, -1)
        with one_thread(), torch.inference_mode():
            if n:
                margins = self._actor.cell_margins(queues[:, None], rates, slice(n, n + 1))[:, 0]
                return best_sends(self._network, n, margins.numpy())
            if len(self._ages.slots) != len(queues):
                self._ages = Ages(*queues.shape)
            margins = self._actor.macro_margins(queues, torch.from_numpy(self._ages.slots), rates)
        self._ages.follow(sends := best_sends(self._network, 0, margins.numpy()))
        return sends


class _WithAges(VecEnvWrapper):
    """Adds `ages` to the observation: the slots since the macro station last sent each content.

    It also replaces the action masks with all ones, because they would reveal other stations'
    queues.
    """

    def __init__(self, venv: VecEnv, network: Network) -> None:
        ages = gym.spaces.Box(0, np.inf, network.shape[1:])
        super().__init__(venv, gym.spaces.Dict({**venv.observation_space, "ages": ages}))  # type: ignore[dict-item]
        self._network = network

    def reset(self) -> Any:
        self._ages = Ages(self.num_envs, self._network.shape[1])
        return self._with_ages(self.venv.reset())

    def step_async(self, actions: Array) -> None:
        on_air = actions[:, :1] | (not self._network.shared_band)
        self._ages.follow(actions[:, 1 : 1 + self._network.channels[0]] * on_air)
        self.venv.step_async(actions)

    def step_wait(self) -> Any:
        seen, *results = self.venv.step_wait()
        return self._with_ages(seen), *results

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        return [np.ones_like(row) for row in self.venv.env_method(method_name)]

    def _with_ages(self, seen: Any) -> Any:
        self.rates = seen["rates"][:, 0]
        return seen | {"ages": self._ages.slots.copy()}


class TeamPPO(SharedPPO):
    any_network = False
    default_settings = SharedSettings(learning_rate=5e-3, entropy=0.02)

    def _new_actor(self) -> TeamActor:
        return TeamActor(self.network, self.settings.hidden)

    def _envs(self, seed: int) -> VecEnv:
        self._with_ages = _WithAges(super()._envs(seed), self.network)
        return self._with_ages

    def learn(self, done: int, steps: int, seed: int) -> None:
        super().learn(done, steps, seed)
        self.actor.record_rates(torch.from_numpy(self._with_ages.rates.mean(axis=0)))

    def policy(self) -> Policy:
        knows = knowledge(self._twins, team=True)
        return TeamPolicy(self.network, _Stations(self.network, self.actor, knows))
