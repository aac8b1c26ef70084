"""Experiments that compare policies while one numeric parameter of a scenario varies."""
