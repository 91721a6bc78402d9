"""Reading rows of an array or a matrix whose rows are numbered rank by rank. All collective."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_nsn._algebra.distribution import Distribution
from dolfinx_nsn._algebra.jit import GlobalIndices


def fetch(comm: MPI.Comm, owned: NDArray[Any], wanted: GlobalIndices) -> NDArray[Any]:
    """The rows with these global numbers, of an array of which each rank passes its own."""
    rows = Distribution(comm, len(owned), wanted)
    held = np.concatenate([owned, np.empty((len(rows.ghosts), *owned.shape[1:]), owned.dtype)])
    rows.update(held)
    return held[rows.local(wanted)]


def fetch_sparse(comm: MPI.Comm, owned: sp.csr_array, wanted: GlobalIndices) -> sp.csr_array:
    """As `fetch`, for a sparse matrix."""
    rows = Distribution(comm, owned.shape[0], wanted)
    received = comm.alltoall([owned[shared] for shared in rows.shared])
    return sp.vstack([owned, *received], format="csr")[rows.local(wanted)]


def renumber_columns(matrix: sp.csr_array, columns: GlobalIndices, total: int) -> sp.csr_array:
    """A matrix with a new column, out of `total`, for each entry. Entries that meet are added."""
    index = np.int32 if max(total, matrix.nnz) < 2**31 else np.int64
    result = sp.csr_array(
        (matrix.data.copy(), columns.astype(index), matrix.indptr.astype(index)),
        (matrix.shape[0], total),
    )
    result.sum_duplicates()
    return result
