"""Turn job results into ranked leaderboard rows, and into summaries over several networks."""
