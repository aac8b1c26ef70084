"""Exact solvers for networks that are small enough to enumerate every state.

`model` states the Markov decision process (MDP) and its notation. `iteration` and
`policy_iteration` solve it, and `long_run` evaluates a given policy. `layout`, `stencil` and
`patterns`, read in that order, explain the compiled loops.
"""
