"""Whole runs of published models, beside monolithic Newton solvers and a spectral code."""
