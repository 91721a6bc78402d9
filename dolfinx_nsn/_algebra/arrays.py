"""The types of the arrays that the package passes around, and of block sizes.

A block size reaches a kernel as the length of a tuple (see `block`). That makes it part of the
kernel's type, so loops over a block unroll and small work arrays live in registers.
"""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.int32]
type GlobalIndices = NDArray[np.int64]
type Mask = NDArray[np.bool_]
type Block = tuple[int, ...]


def block(size: int) -> Block:
    """A block size in the form that kernels take."""
    return (0,) * size
