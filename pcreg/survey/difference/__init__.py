"""The map of what changed against a fixed reference, and the volumes."""
