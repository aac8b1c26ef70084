"""The `dqn` agent: Stable-Baselines3's DQN with action masks.

The mask applies to exploration, to the greedy action and to the TD targets.
"""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
import stable_baselines3
import torch
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from pydantic.dataclasses import dataclass
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from hetcast_agents.common.agent import FINITE, MakeEnv, Memory, Share, Width, require_room
from hetcast_agents.common.saving import restore_array
from hetcast_agents.sb3.agent import SB3Agent, Scaled
from hetcast_agents.sb3.model_policy import ModelPolicy
from hetcast_gym import InputError, Policy
from hetcast_gym.internal import USES_EVERYTHING, Flat, Network, limits
from hetcast_gym.support import Array


@dataclass(frozen=True, config=FINITE)
class Settings:
    """The hyperparameters of `dqn`. `DQN.defaults` adjusts some to the number of queues."""

    steps: PositiveInt = 200_000
    """The total number of training steps, summed over all envs."""
    envs: Width = 20
    """The number of envs that are stepped in parallel, with one gradient step after each slot."""
    minibatch: Width = 256
    """The number of transitions in each gradient step."""
    memory: Memory = 100_000
    """The capacity of the replay buffer, in transitions."""
    warm_up: NonNegativeInt = 1000
    """The number of steps of random actions before learning starts."""
    learning_rate: PositiveFloat = 2e-3
    """Adam's initial learning rate, which falls linearly to 0 during training."""
    gamma: Share = 0.9
    """The discount factor."""
    target_interval: PositiveInt = 1000
    """The number of steps between updates of the target network."""
    exploration: Share = 0.05
    """The final probability of a random action, which falls linearly from 1 to this value during
    the first fifth of training."""
    hidden: Width = 64
    """The number of units in each of the Q-network's two hidden layers."""


class _Queues(BaseFeaturesExtractor):
    """A features extractor that passes the observation to the Q-network and drops the mask."""

    def __init__(self, space: Any) -> None:
        super().__init__(space, space["observation"].shape[0])

    def forward(self, observations: dict[str, torch.Tensor]) -> torch.Tensor:
        return observations["observation"]


class _MaskedQNetwork(QNetwork):
    """Gives masked actions a Q-value of -inf, so that SB3's argmax and TD targets skip them."""

    def forward(self, obs: Any) -> torch.Tensor:
        return super().forward(obs).masked_fill(obs["action_mask"] == 0, -torch.inf)


class _MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        return _MaskedQNetwork(**self._update_features_extractor(self.net_args))


class MaskedDQN(stable_baselines3.DQN):
    """DQN whose random exploration draws only actions that the mask allows."""

    def _sample_action(self, learning_starts: int, *_: Any, **__: Any) -> tuple[Array, Array]:
        seen: Any = self._last_obs
        actions, _state = self.policy.predict(seen, deterministic=True)
        allowed = torch.as_tensor(seen["action_mask"], dtype=torch.float32)
        probability = 1.0 if self.num_timesteps < learning_starts else self.exploration_schedule(0)
        exploring = (torch.rand(len(allowed)) < probability).numpy()
        actions = np.where(exploring, torch.multinomial(allowed, 1)[:, 0].numpy(), actions)
        return actions, actions


class _ChargeAfterService(VecEnvWrapper):
    """Charges a slot's waiting cost on the queues after its sends, instead of before them.

    This refunds 1 for each request that is served or dropped. Every request is refunded once, so
    all policies' average rewards rise by the same constant. An action's effect then appears in the
    reward of the same step, and the noise of the newest arrivals does not.
    """

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        leaving = np.array([info["served"] + info["dropped"] for info in infos], dtype=np.float32)
        return observations, rewards + leaving, dones, infos


class _WithMask(VecEnvWrapper):
    """Adds the action mask to observations, so that the replay buffer keeps it for TD targets."""

    def __init__(self, venv: VecEnv, actions: int) -> None:
        mask = gym.spaces.MultiBinary(actions)
        spaces = {"observation": venv.observation_space, "action_mask": mask}
        super().__init__(venv, gym.spaces.Dict(spaces))

    def reset(self) -> Any:
        return self._with_mask(self.venv.reset())

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        for info in (infos[b] for b in np.flatnonzero(dones)):
            last = {"observation": info["terminal_observation"], "action_mask": info["action_mask"]}
            info["terminal_observation"] = last
        return self._with_mask(observations), rewards, dones, infos

    def _with_mask(self, observations: Any) -> dict[str, Array]:
        return {"observation": observations, "action_mask": self.action_masks()}


@USES_EVERYTHING
class DQN(SB3Agent):
    @staticmethod
    def defaults(network: Network) -> Settings:
        if network.queue_count <= 4:
            return Settings(steps=100_000)
        if network.queue_count <= 12:
            return Settings()
        return Settings(steps=1_000_000, envs=40, gamma=0.95, hidden=128, learning_rate=1e-3)

    def __init__(self, network: Network, make_env: MakeEnv, settings: Settings) -> None:
        self.stride = settings.envs
        flat = make_env(settings.envs, flat=True)
        if not isinstance(flat.action_space, gym.spaces.Discrete):
            raise InputError(
                "dqn needs one value per joint action, and this scenario has factored actions "
                f"(joint ones are limited to {limits.MAX_JOINT_ACTIONS:,}). Use mlp-ppo."
            )
        row = network.queue_count + network.action_count
        require_room("memory", 2 * min(settings.memory, settings.steps) * row)
        env = Scaled(_ChargeAfterService(_WithMask(flat, network.action_count)), settings.gamma)
        model = MaskedDQN(
            _MaskedPolicy,
            env,
            buffer_size=min(settings.memory, settings.steps + settings.envs),
            learning_starts=settings.warm_up,
            batch_size=settings.minibatch,
            gamma=settings.gamma,
            train_freq=1,
            target_update_interval=max(settings.target_interval, settings.envs),
            policy_kwargs={"net_arch": [settings.hidden] * 2, "features_extractor_class": _Queues},
            device="cpu",
        )
        super().__init__(network, model, env)
        model.lr_schedule = self.decaying(settings.learning_rate, 0, settings.steps)
        model.exploration_schedule = self.decaying(1, settings.exploration, settings.steps / 5)
        self._dqn, self._buffer = model, model.replay_buffer

    def learn(self, done: int, steps: int, seed: int) -> None:
        buffer: Any = self._buffer
        # Checkpoints omit SB3's step count and replay buffer position, so derive them from `done`.
        self._dqn._n_calls = slots = done // self.stride
        buffer.pos, buffer.full = slots % buffer.buffer_size, slots >= buffer.buffer_size
        super().learn(done, steps, seed)

    def policy(self) -> Policy:
        def show(seen: Any, masks: Array) -> Any:
            return self._scaling.normalize_obs({"observation": seen, "action_mask": masks})

        return ModelPolicy(self._network, self.model, [Flat(self._network).show, show])

    def state(self, *, training: bool) -> dict[str, Array]:
        return super().state(training=training) | (self._memory() if training else {})

    def restore(self, state: Mapping[str, Array], *, training: bool) -> None:
        super().restore(state, training=training)
        for key, array in self._memory().items() if training else ():
            restore_array(array, state, key)

    def _memory(self) -> dict[str, Array]:
        arrays = {n: getattr(self._buffer, n) for n in ("actions", "rewards", "dones", "timeouts")}
        for name in ("observations", "next_observations"):
            arrays |= {f"{name}.{key}": part for key, part in getattr(self._buffer, name).items()}
        return {f"memory.{name}": array for name, array in arrays.items()}
