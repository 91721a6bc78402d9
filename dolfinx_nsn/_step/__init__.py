"""One time step: its equations, and which method solves them."""
