"""A simpler design of the shared policy, used when `levels` (demand levels) are not observed.

It corrects a one-line urgency formula instead of the fluid approximation, and it never changes what
the cells cache. No agent trains it, but stored runs and SB3 zips hold its weights. A zip loads only
with its critic.
"""
