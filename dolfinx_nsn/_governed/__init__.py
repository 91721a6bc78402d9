"""The equation of a governed field: its dofs, its linear solver and its own Newton method."""
