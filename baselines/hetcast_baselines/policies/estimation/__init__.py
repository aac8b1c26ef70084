"""Estimating the mean request rates, and how they vary over time, from the observed queues."""
