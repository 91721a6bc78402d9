"""An energy in UFL, as matrices, vectors and kernels; and the checks on it."""
