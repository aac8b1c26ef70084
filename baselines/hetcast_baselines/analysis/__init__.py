"""Analysis of policies and networks: value functions, hardness, mistakes and power budgets."""
