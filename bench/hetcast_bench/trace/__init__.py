"""Request logs to scenarios."""
