"""The baseline policies, one to a file, and the lookahead and tuning that they share."""
