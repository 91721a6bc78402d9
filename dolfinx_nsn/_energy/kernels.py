"""Functions of a few numbers, compiled by FFCx for the Numba loops over the nodes."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from dolfinx_nsn._errors import on_any_rank
from dolfinx_nsn._spaces.compiling import compile_kernels
from dolfinx_nsn._symbolic.nodes import Node, leaves
from dolfinx_nsn._symbolic.translation import to_ufl


class Kernels(NamedTuple):
    """The addresses of some C functions, and the module that keeps them alive."""

    addresses: list[int]
    module: Any


# They belong to no mesh, and a loaded module stays loaded anyway.
_known: dict[Any, Kernels] = {}


def compile_nodes(
    comm: MPI.Comm,
    outputs: Sequence[Sequence[Node]],
    constants: int,
    position: Callable[[Node], int | None],
) -> Kernels:
    """One kernel for each list of nodes, which adds their values to its output. Collective.

    Args:
        comm: The communicator.
        outputs: The nodes.
        constants: How many constants the kernels take.
        position: For a slot or variable, its place among the constants. None stands for the
            kernel's one coefficient.
    """
    places = {n: position(n) for n in leaves(chain(*outputs), "slot", "variable")}
    key = tuple(map(tuple, outputs)), constants, tuple(places.items())
    if on_any_rank(comm, key not in _known):
        _known[key] = _compile(comm, outputs, constants, places)
    return _known[key]


def _compile(
    comm: MPI.Comm,
    outputs: Sequence[Sequence[Node]],
    constants: int,
    places: Mapping[Node, int | None],
) -> Kernels:
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    coefficient = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", "interval", 0)))
    vector = ufl.Constant(mesh, (constants,))

    def terminal(node: Node) -> Any:
        return coefficient if (k := places[node]) is None else vector[k]

    point = np.array([[0.5]])
    expressions = [(ufl.as_vector(to_ufl(nodes, terminal)), point) for nodes in outputs]
    return Kernels(*compile_kernels(comm, expressions))
