"""Trajectory files: where the sensor was and how it was turned, read and written back in their own form."""
