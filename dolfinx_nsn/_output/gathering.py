"""Whole arrays on rank 0, of any size. All calls are collective.

Many MPI libraries count a message's bytes in an int, so rows travel in several messages.
"""

from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._errors import on_every_rank

# Well below 2 GiB, and so long that the number of messages does not matter.
MESSAGE_BYTES = 2**28


def gather_rows(comm: MPI.Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """On rank 0, the rows of all ranks in their order; elsewhere none."""
    counts, kinds = zip(*comm.allgather((len(rows), rows.dtype)), strict=True)
    with on_every_rank(comm):
        rows = np.ascontiguousarray(rows, np.result_type(*kinds))
        whole = np.empty((0 if comm.rank else sum(counts), *rows.shape[1:]), rows.dtype)
    if comm.rank > 0:
        for message in _messages(rows):
            comm.Send(message, 0)
        return whole
    own, *others = np.split(whole, np.cumsum(counts)[:-1])
    own[:] = rows
    for rank, share in enumerate(others, 1):
        for message in _messages(share):
            comm.Recv(message, rank)
    return whole


def scatter_rows(comm: MPI.Comm, whole: NDArray[Any] | None, count: int) -> NDArray[Any]:
    """This rank's `count` rows of an array on rank 0: the reverse of `gather_rows`."""
    counts, layout = comm.allgather(count), None
    with on_every_rank(comm):
        if comm.rank == 0:
            if whole is None or len(whole) != sum(counts):
                raise ValueError(f"Rank 0 must hold the {sum(counts)} rows that the ranks expect.")
            own, *others = np.split(np.ascontiguousarray(whole), np.cumsum(counts)[:-1])
            layout = whole.shape[1:], whole.dtype
    shape, kind = comm.bcast(layout)
    if comm.rank == 0:
        for rank, share in enumerate(others, 1):
            for message in _messages(share):
                comm.Send(message, rank)
        return own.copy()
    rows = np.empty((count, *shape), kind)
    for message in _messages(rows):
        comm.Recv(message, 0)
    return rows


def _messages(contiguous: NDArray[Any]) -> Iterator[NDArray[np.uint8]]:
    content = contiguous.reshape(-1).view(np.uint8)
    for start in range(0, len(content), MESSAGE_BYTES):
        yield content[start : start + MESSAGE_BYTES]
