"""Train PPO in one plain loop on a vector env, in the style of CleanRL, and rank its regret."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from hetcast_bench import Task, leaderboard, per_batch
from hetcast_gym import Policy, VectorFlatObservation

ENVS, SLOTS = 50, 40
GAMMA, LAMBDA, CLIP = 0.9, 0.7, 0.2


def network(outputs: int) -> nn.Module:
    # The scenario "small" has 4 queues, and so 4 inputs.
    return nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, outputs))


def learn(task: Task) -> Policy:
    torch.manual_seed(task.seed)
    # The env never terminates, so with the time limit off the loop need not handle resets.
    envs = VectorFlatObservation(task.make_vec(ENVS, max_episode_steps=None))
    actor, critic = network(5), network(1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], 1e-2)

    def choices(observations: Tensor | np.ndarray, masks: Tensor | np.ndarray) -> Categorical:
        logits = actor(torch.as_tensor(observations))
        return Categorical(logits=logits.masked_fill(torch.as_tensor(masks) == 0, -1e9))

    observation, info = envs.reset()
    for _ in range(task.steps // (ENVS * SLOTS)):
        steps = []
        with torch.no_grad():
            for _ in range(SLOTS):
                before = observation, info["action_mask"]
                action = choices(*before).sample().numpy()
                observation, reward, _, _, info = envs.step(action)
                # The cost per slot is about 20, so this roughly centres and scales the rewards.
                steps.append((*before, action, np.float32((reward + 20) / 10), observation))
            seen, masks, actions, rewards, following = (
                torch.as_tensor(np.array(part)) for part in zip(*steps, strict=True)
            )
            values = critic(seen)[..., 0]
            advantages = rewards + GAMMA * critic(following)[..., 0] - values
            for slot in reversed(range(SLOTS - 1)):
                advantages[slot] += GAMMA * LAMBDA * advantages[slot + 1]
            returns, old = values + advantages, choices(seen, masks).log_prob(actions)
            advantages = (advantages - advantages.mean()) / advantages.std()
        for _ in range(8):
            ratio = (choices(seen, masks).log_prob(actions) - old).exp()
            gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
            optimizer.zero_grad()
            ((critic(seen)[..., 0] - returns).square().mean() - gain.mean()).backward()
            optimizer.step()

    return per_batch(task.scenario, lambda *seen: choices(*seen).mode, flat=True, stationary=True)


def main() -> None:
    leaderboard("small", "results", track="learning", learners={"plain-ppo": learn}).show()


if __name__ == "__main__":
    main()
