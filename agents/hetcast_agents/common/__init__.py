"""Code that all agents share: their base classes, settings, seeding and saved state."""
