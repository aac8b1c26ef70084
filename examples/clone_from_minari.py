"""Learn a policy offline by behaviour cloning, and rank it on a leaderboard.

The data are a Minari dataset recorded from the `index` baseline, with 20% random actions.
"""

import minari
import numpy as np
import torch
from torch import nn

from hetcast_bench import leaderboard, per_batch, record_dataset
from hetcast_gym import flat_observation

DATASET = "hetcast/small/example-v0"


def main() -> None:
    torch.manual_seed(0)
    if DATASET not in minari.list_local_datasets():
        record_dataset("small", "index", DATASET, episodes=20, random_share=0.2)
    dataset = minari.load_dataset(DATASET)
    episodes = list(dataset.iterate_episodes())
    returns = np.array([episode.rewards.sum() for episode in episodes])
    print(
        f"Normalised score of the data: {minari.get_normalized_score(dataset, returns).mean():.2f}"
    )

    queues = np.concatenate([episode.observations[:-1] for episode in episodes])
    seen = torch.as_tensor(flat_observation("small", queues))
    actions = torch.as_tensor(np.concatenate([episode.actions for episode in episodes]))
    # The scenario "small" has 4 queues and 5 actions.
    network = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 5))
    optimizer = torch.optim.Adam(network.parameters(), 1e-2)
    for _ in range(1500):
        batch = torch.randint(len(seen), (512,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(seen[batch]), actions[batch]).backward()
        optimizer.step()

    def act(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return np.where(masks, network(torch.as_tensor(observations)), -np.inf).argmax(axis=1)

    mine = per_batch("small", act, flat=True, stationary=True)
    leaderboard("small", "results", policies={"cloned": mine}).show()


if __name__ == "__main__":
    main()
