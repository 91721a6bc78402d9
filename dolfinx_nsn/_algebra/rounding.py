"""The sizes, relative to the terms of a result, below which it is taken for rounding."""

# After a few operations.
LAST_DIGITS = 1e-14
# After a sum over a row of a matrix, or over the phases at a node.
ROUNDING = 1e-13
# After a sum over many nodes, or an assembly.
CANCELLED = 1e-12
# After a solve, or a user's own arithmetic.
NOISE = 1e-10
