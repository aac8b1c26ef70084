"""Split Q-learning's optimality gap into a part due to discounting and a part due to learning.

Even the exactly optimal policy for a discount factor has a higher average cost than the long-run
optimum. Any further cost is due to imperfect learning. The script also plots the error of the
learned Q-values against the exact ones.
"""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

import hetcast_gym
from hetcast_baselines import TablePolicy, analyse, evaluate_exactly

RUNG, DISCOUNTS = "horizon-2", (0.8, 0.9, 0.95, 0.99)
ENVS, SLOTS, EXPLORATION = 128, 8000, 0.1
NETWORK = hetcast_gym.load_scenario(RUNG).network
SHAPE = (NETWORK.queue_limit + 1,) * NETWORK.queue_count


def states_of(queues: np.ndarray) -> np.ndarray:
    return np.ravel_multi_index(tuple(queues[:, NETWORK.cached].astype(int).T), SHAPE)


def q_learning(discount: float) -> tuple[TablePolicy, float, list[float]]:
    """Run tabular Q-learning with the given discount factor.

    Return the greedy policy, the average cost of the policy that is exactly optimal for this
    discount, and the relative error of the Q-values after every 100 slots.
    """
    truth, rng = analyse(RUNG, discount=discount), np.random.default_rng(0)
    probes = truth.sample(2000, seed=0)
    true_q, errors = truth.action_values(probes), []
    # The Q-table holds costs instead of rewards, to match the exact values, so lower is better.
    q, updates = np.zeros((2, np.prod(SHAPE), NETWORK.action_count))
    envs = gym.make_vec("HetCast-v0", ENVS, scenario=RUNG, max_episode_steps=None)
    states = states_of(envs.reset(seed=0)[0])
    for slot in range(SLOTS):
        random_actions = rng.integers(NETWORK.action_count, size=ENVS)
        actions = np.where(rng.random(ENVS) < EXPLORATION, random_actions, q[states].argmin(axis=1))
        queues, rewards, *_ = envs.step(actions)
        following, taken = states_of(queues), (states, actions)
        updates[taken] += 1
        target = -rewards + discount * q[following].min(axis=1)
        q[taken] += (target - q[taken]) / updates[taken] ** 0.4
        states = following
        if slot % 100 == 99:
            errors.append(np.abs(q[states_of(probes)] - true_q).mean() / true_q.mean())
    # Exclude untried actions, whose initial cost of 0 would make them look best.
    table = np.where(updates > 0, q, 1e9 + rng.random(q.shape)).argmin(axis=1)
    return TablePolicy(RUNG, table.reshape(SHAPE)), truth.average_cost, errors


def main() -> None:
    optimum = analyse(RUNG).average_cost
    figure, (gaps, values) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for discount in DISCOUNTS:
        policy, best_cost, errors = q_learning(discount)
        by_discounting = 100 * (best_cost / optimum - 1)
        by_learning = 100 * (evaluate_exactly(RUNG, policy).average_cost - best_cost) / optimum
        print(f"{discount}: {by_discounting:.1f}% by discounting, {by_learning:.1f}% by learning")
        gaps.bar(str(discount), by_discounting, color="#0072b2")
        gaps.bar(str(discount), by_learning, bottom=by_discounting, color="#e69f00")
        values.semilogy(100 * ENVS * np.arange(1, len(errors) + 1), errors, label=str(discount))
    gaps.set(xlabel="discount", ylabel="gap to the optimum (%)", title=f"Q-learning on {RUNG}")
    gaps.set_ylim(bottom=0)
    gaps.legend(["due to discounting", "due to learning"])
    values.set(xlabel="steps", ylabel="mean error of Q, over the mean true Q")
    values.legend(title="discount")
    figure.savefig("discount_or_learning.png")


if __name__ == "__main__":
    main()
