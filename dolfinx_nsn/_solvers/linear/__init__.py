"""Truncated linear systems, and their solver."""
