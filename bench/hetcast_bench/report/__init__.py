"""What a leaderboard shows: tables, the page and its charts."""
