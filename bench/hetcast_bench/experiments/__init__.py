"""A paper's experiments: policies compared while a parameter varies, and the frontier."""
