"""Gradient flows of an energy, and their time stepping."""
