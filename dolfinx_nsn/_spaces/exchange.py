"""Reading rows of an array or a matrix whose rows are numbered rank by rank. All collective."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import GlobalIndices
from dolfinx_nsn._algebra.distribution import Distribution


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


def deliver(
    comm: MPI.Comm, owned: int, rows: GlobalIndices, values: GlobalIndices
) -> GlobalIndices:
    """This rank's `owned` entries of an array, each of which some rank gives by its number."""
    array = Distribution(comm, owned, np.zeros(0, np.int64))
    order = np.argsort(rows) if comm.size > 1 else slice(None)
    pairs = np.concatenate(
        array.send_to_owners(rows[order], np.column_stack([rows, values])[order])
    )
    result = np.empty(owned, np.int64)
    result[pairs[:, 0] - array.first] = pairs[:, 1]
    return result


def compose(comm: MPI.Comm, left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """This rank's rows of the product of two matrices with global columns."""
    needed, local = np.unique(left.indices, return_inverse=True)
    rows = fetch_sparse(comm, right, needed.astype(np.int64))
    return renumber_columns(left, local, len(needed)) @ rows


def renumber_columns(matrix: sp.csr_array, columns: GlobalIndices, total: int) -> sp.csr_array:
    """A matrix with a new column, out of `total`, for each entry. Entries that meet are added."""
    index = np.int32 if max(total, matrix.nnz) < 2**31 else np.int64
    result = sp.csr_array(
        (matrix.data.copy(), columns.astype(index), matrix.indptr.astype(index)),
        (matrix.shape[0], total),
    )
    result.sum_duplicates()
    return result
