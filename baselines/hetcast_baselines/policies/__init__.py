"""One file for each policy, and the lookahead that they share."""
