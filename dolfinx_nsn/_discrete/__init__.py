"""From UFL forms to distributed operators and nodal data."""
