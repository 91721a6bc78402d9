"""The nonlinear solvers. They know operators and vectors, and no UFL."""
