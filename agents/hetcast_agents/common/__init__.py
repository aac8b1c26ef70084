"""Code that all agents share: their interface, seeding, saved state and choice of actions."""
