"""Present a leaderboard as terminal, Markdown and LaTeX tables, and as an HTML page with charts."""
