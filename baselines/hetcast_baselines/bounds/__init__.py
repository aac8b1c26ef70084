"""Lower bounds: prices on air time, the relaxations that they allow, and hindsight."""
