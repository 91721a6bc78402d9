"""Multigrid for truncated linear systems."""
