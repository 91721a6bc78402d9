"""The package's exceptions, and the means to raise them on every rank."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


class ModelError(ValueError):
    """The model or its data cannot be solved as written. Raised on every rank."""


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance. Raised on every rank; the state is unchanged."""


def on_any_rank(comm: MPI.Comm, holds: object) -> bool:
    """Whether something is true on any rank."""
    return bool(comm.allreduce(bool(holds), op=MPI.LOR) if comm.size > 1 else holds)


def refuse_if(comm: MPI.Comm, fault: str | None) -> None:
    """Raise a `ModelError` on all ranks if any of them found a fault."""
    if on_any_rank(comm, fault):
        raise ModelError(next(message for message in comm.allgather(fault) if message))


@contextmanager
def on_every_rank(comm: MPI.Comm) -> Iterator[None]:
    """Spread an exception from a block, which must not communicate, to all ranks."""
    error: BaseException | None = None
    try:
        yield
    except BaseException as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    raise error or shared


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}")
