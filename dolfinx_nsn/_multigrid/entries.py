"""Arithmetic on a whole entry of a block matrix, for use within kernels.

It goes row by row. A vector instruction over all items of a large block would take minutes to
compile, and Numba has no tuple long enough to state its size.
"""

from dolfinx_nsn._algebra.arrays import Block, block
from dolfinx_nsn._algebra.blocks import add_scaled, copy, fill
from dolfinx_nsn._algebra.intrinsics import Pointer, shifted
from dolfinx_nsn._algebra.jit import helper

# Up to this many items, an entry that is taken as one row stays in the vector registers.
_ONE_ROW = 64
# Larger blocks hold many phases, of which few meet at a node: testing for zeros pays there.
SMALL = 4


def entry_shape(height: int, width: int) -> tuple[Block, Block]:
    """The fastest shape in which a kernel can take entries whose rows it need not tell apart."""
    if height * width <= _ONE_ROW:
        return block(1), block(height * width)
    return block(height), block(width)


@helper
def clear_entry(y: Pointer, height: Block, width: Block) -> None:
    """y = 0."""
    for a in range(len(height)):
        fill(shifted(y, a * len(width)), 0.0, width)


@helper
def copy_entry(y: Pointer, x: Pointer, height: Block, width: Block) -> None:
    """y = x."""
    for a in range(len(height)):
        copy(shifted(y, a * len(width)), shifted(x, a * len(width)), width)


@helper
def add_entry(y: Pointer, factor: float, x: Pointer, height: Block, width: Block) -> None:
    """y += factor x."""
    for a in range(len(height)):
        add_scaled(shifted(y, a * len(width)), factor, shifted(x, a * len(width)), width)
