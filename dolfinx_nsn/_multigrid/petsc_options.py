"""Options in PETSc's global database, for as long as a solver reads them."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

from petsc4py import PETSc


@contextmanager
def petsc_options_set(
    comm: MPI.Comm, prefix: str, options: Mapping[str, object], defaults: Mapping[str, object]
) -> Iterator[None]:
    """Hold options under a prefix, and warn of the user's that no rank has read. Collective.

    PETSc reads many options only while it sets up or solves, so the block must include that.

    Args:
        comm: The communicator.
        prefix: The prefix of the solver.
        options: The user's options.
        defaults: Options that the user's override, and that may go unread.
    """
    database, merged = PETSc.Options(prefix), {**defaults, **options}
    try:
        for name, value in merged.items():
            database[name] = value
        yield
        # Older releases of petsc4py cannot tell, and the others ignore the database's prefix.
        if options and hasattr(database, "used"):
            here = {name for name in options if PETSc.Options().used(prefix + name.lstrip("-"))}
            read = set().union(*comm.allgather(here))
            for name in options:
                if name not in read and comm.rank == 0:
                    _warn_once(name)
    finally:
        for name in merged:
            del database[name]


@cache
def _warn_once(name: str) -> None:
    logging.getLogger("dolfinx_nsn").warning(
        f"PETSc did not use the option {name!r}. Check its spelling, and that it belongs to the "
        "solver in use; write it without a prefix."
    )
