"""Plan a leaderboard's jobs, run them locally or on a cluster, and save their results."""
