"""Computing a policy's average cost, and the optimum or lower bound that it is compared with."""
