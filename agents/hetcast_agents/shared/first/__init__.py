"""A simpler design of the shared policy, used when `levels` (demand levels) are not observed.

It corrects a one-line urgency formula instead of the fluid approximation, and it never changes what
the cells cache.
"""
