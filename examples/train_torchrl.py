"""Train TorchRL's PPO on HetCast's vector env with action masks, and rank it on a leaderboard."""

import gymnasium as gym
import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymWrapper, RewardScaling
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from hetcast_bench import leaderboard, per_batch
from hetcast_gym import VectorFlatObservation, VectorMaskInObservation

ENVS, SLOTS, ROLLOUTS = 64, 50, 40


def main() -> None:
    torch.manual_seed(0)
    # Autoreset is disabled because TorchRL resets the envs itself.
    envs = gym.make_vec("HetCast-v0", ENVS, autoreset_mode="Disabled")
    masked = VectorMaskInObservation(VectorFlatObservation(envs), "torchrl")
    env = GymWrapper(masked, categorical_action_encoding=True)
    env = env.append_transform(RewardScaling(loc=2, scale=0.1))
    env.set_seed(0)

    scores = MLP(4, 5, num_cells=[64, 64])
    actor = ProbabilisticActor(
        TensorDictModule(scores, ["observation"], ["logits"]),
        in_keys={"logits": "logits", "mask": "action_mask"},
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(4, 1, num_cells=[64, 64]))
    advantages = GAE(gamma=0.9, lmbda=0.7, value_network=critic, average_gae=True)
    losses = ClipPPOLoss(actor, critic)
    optimizer = torch.optim.Adam(losses.parameters(), 3e-3)

    # Discard the first rollout, because the queues start empty and its costs are unusually low.
    env.rollout(SLOTS, actor)
    for _ in range(ROLLOUTS):
        with torch.no_grad():
            steps = advantages(env.rollout(SLOTS, actor, break_when_any_done=False)).reshape(-1)
        for _ in range(16):
            parts = losses(steps[torch.randint(len(steps), (512,))])
            optimizer.zero_grad()
            (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
            optimizer.step()

    def act(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return np.where(masks, scores(torch.as_tensor(observations)), -np.inf).argmax(axis=1)

    mine = per_batch("small", act, flat=True, stationary=True)
    leaderboard("small", "results", policies={"torchrl-ppo": mine}).show()


if __name__ == "__main__":
    main()
