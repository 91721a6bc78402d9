"""When PETSc's objects are destroyed.

That is collective, while each rank drops a flow when it likes. So an object outlives its owner
until all ranks of its communicator have dropped theirs, and meet to make another.
"""

import weakref
from typing import Any, NamedTuple

from mpi4py import MPI


class _Holding(NamedTuple):
    owner: weakref.ref
    ranks: tuple[int, ...]
    objects: list[Any]


_holdings: dict[int, _Holding] = {}


def owned_by(owner: object, comm: MPI.Comm) -> list[Any]:
    """A list whose objects are destroyed some time after the owner has gone. Collective."""
    ranks, numbers = zip(
        *comm.allgather((MPI.COMM_WORLD.rank, max(_holdings, default=0))), strict=True
    )
    dropped = {n for n, held in _holdings.items() if held.ranks == ranks and held.owner() is None}
    for number in sorted(dropped.intersection(*comm.allgather(dropped))):
        for item in _holdings.pop(number).objects:
            item.destroy()
    holding = _holdings[max(numbers) + 1] = _Holding(weakref.ref(owner), ranks, [])
    return holding.objects
