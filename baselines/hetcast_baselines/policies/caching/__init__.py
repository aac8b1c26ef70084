"""Policies that decide what the caches hold, by a classical eviction rule or by value."""
