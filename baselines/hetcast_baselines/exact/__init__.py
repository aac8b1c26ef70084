"""The exact solvers: the model, its sweeps, value and policy iteration, and solutions."""
