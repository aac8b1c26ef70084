"""Lower bounds on the optimal average cost, by Lagrangian relaxation.

The network is a weakly coupled dynamic program: its contents are independent, except for the
constraints on *air time*, which say who may send in the same slot. The relaxation drops those
constraints, and instead charges each send a *price* (a Lagrange multiplier) for its air time. That
leaves one small problem for each content. See Adelman and Mersereau, "Relaxations of weakly coupled
stochastic dynamic programs", Operations Research 56(3), 2008.

The modules use these terms, and docs/bounds.md has the proofs:

- A *clique* is a maximal set of stations of which at most one may send in a slot. Each clique has a
  price.
- A *group* is a subset of one content's queues that is solved as one MDP.
- A *macro send* is a send by the macro station, which clears all of a content's queues. Its price
  is split among the content's groups, and each group pays its *share*.
- The relaxation *by queue* puts each queue in its own group, and has a closed-form solution.
- A *regime* is a state that the scheduler cannot influence, such as that of a fading channel.
- To *certify* a bound is to compute it from least Bellman residuals, which makes it valid even if
  the values have not converged.

In array shapes, N+1 is the number of stations, with the macro station first, and M is the number of
contents.
"""
