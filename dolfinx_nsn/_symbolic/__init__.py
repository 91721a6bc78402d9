"""UFL in, UFL out: sorting terms, reading constraints, derivatives."""
