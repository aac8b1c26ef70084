"""Differential Q-learning: tabular control for the average reward, with no discount.

From Wan, Naik and Sutton, "Learning and Planning in Average-Reward Markov Decision Processes"
(2021). With the estimate R of the average reward, a step from s under a to s' has the TD error::

    error = reward - R + max over a' of Q(s', a') - Q(s, a).

Q(s, a) changes by the step size times that error, and R by a fixed fraction of that change.
"""

from hetcast_agents.standard.tabular import TabularAgent
from hetcast_gym.support import Array


class DifferentialQ(TabularAgent):
    def td_errors(self, rewards: Array, values: Array, next_values: Array) -> Array:
        return rewards - self.average_reward + next_values - values
