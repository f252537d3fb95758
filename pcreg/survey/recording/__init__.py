"""Continuous recordings: their trajectories, their passes, and what they bring to the adjustment."""
