"""Measuring a solve: its norm, its counts, and when it ends."""
