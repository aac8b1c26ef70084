"""Load what a leaderboard compares: built-in baselines and agents, and users' own code."""
