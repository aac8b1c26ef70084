"""What a leaderboard does: entrants, scoring, training, jobs, sweeps and ranks."""
