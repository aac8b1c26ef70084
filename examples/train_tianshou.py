"""Train Tianshou's DQN on HetCast-v0 with action masks, and rank it on a leaderboard."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from hetcast_bench import leaderboard, per_batch
from hetcast_gym import FlatObservation, MaskInObservation

ENVS, STEPS = 16, 40_000


def make_env() -> gym.Env[Any, Any]:
    env = MaskInObservation(FlatObservation(gym.make("HetCast-v0")), "tianshou")
    # The cost per slot is about 20, so this roughly centres and scales the rewards.
    return gym.wrappers.TransformReward(env, lambda reward: (float(reward) + 20) / 10)


def main() -> None:
    torch.manual_seed(0)
    # Tianshou draws its exploration from NumPy's global generator.
    np.random.seed(0)  # noqa: NPY002
    envs, space = DummyVectorEnv([make_env] * ENVS), make_env().action_space
    envs.seed(0)
    network = Net(state_shape=4, action_shape=5, hidden_sizes=[64, 64])
    policy = DiscreteQLearningPolicy(model=network, action_space=space, eps_training=0.2)
    dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.9, target_update_freq=50)
    collector = Collector(dqn, envs, VectorReplayBuffer(STEPS, ENVS), exploration_noise=True)
    # Play some steps before training, so that the initially empty queues fill up.
    collector.collect(n_step=50 * ENVS, reset_before_collect=True)
    dqn.run_training(
        OffPolicyTrainerParams(
            training_collector=collector,
            max_epochs=1,
            epoch_num_steps=STEPS,
            collection_step_num_env_steps=4 * ENVS,
            update_step_num_gradient_steps_per_sample=1 / 16,
            batch_size=256,
            show_progress=False,
        )
    )

    def act(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return policy(Batch(obs=Batch(obs=observations, mask=masks), info={})).act

    mine = per_batch("small", act, flat=True, stationary=True)
    leaderboard("small", "results", policies={"tianshou-dqn": mine}).show()


if __name__ == "__main__":
    main()
