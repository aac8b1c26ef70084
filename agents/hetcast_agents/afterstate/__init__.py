"""The `afterstate` agent, which learns the value of the queues that remain after each action."""
