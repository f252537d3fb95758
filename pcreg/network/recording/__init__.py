"""Continuous recordings in the adjustment: the term that moves them, and the gaps by which they tie."""
