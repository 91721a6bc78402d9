"""Levels that are fitted to an operator: its coefficients, its directions, its rigid motions."""

from dataclasses import replace

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._multigrid.aggregation import aggregate
from dolfinx_nsn._multigrid.levels import COARSEST_NODES, Levels, Transfer
from dolfinx_nsn._multigrid.rigid import Plane, RigidTransfer, find_planes

# More scalar unknowns than this are phases of one kind, which share an operator.
_MOST_OPERATORS = 4


@np.errstate(all="ignore")  # What is not finite ends the solve, with a better message.
def fit_levels(levels: Levels, matrix: Floats, compliance: Floats, fixed_sum: bool) -> Levels:
    """New levels on the same graph, by aggregation along the links that all fields have.

    Collective. The matrices may be singular or indefinite.

    Args:
        levels: Those of the mesh. An exact elimination among them is kept.
        matrix: The primal matrix, before truncation.
        compliance: The dual one, whose blocks may be empty.
        fixed_sum: Whether the primal unknowns are phases, which the system holds in other bases.
    """
    graph, positions = levels.graph, levels.positions()
    planes = [] if fixed_sum else find_planes(graph, matrix, positions)
    operators = _scalar_operators(matrix, planes) + _scalar_operators(compliance, [])
    transfers = [] if levels.first_eliminated is None else levels.transfers[:1]
    fitted, rotates = replace(levels, transfers=transfers, nested=0, fitted=True), False
    while fitted.coarsest.total > COARSEST_NODES:
        if transfers:
            operators = [transfers[-1].galerkin(operator) for operator in operators]
            graph, positions = transfers[-1].coarse, transfers[-1].coarsened(positions)
        prolongation = aggregate(graph, operators)
        if prolongation[0].shape[1] == graph.nodes.total:  # Each rank has one node left.
            break
        if planes:
            transfers.append(RigidTransfer(graph, prolongation, positions, planes, rotates))
            rotates = True
        else:
            transfers.append(Transfer(graph, prolongation))
    return fitted


def _scalar_operators(matrix: Floats, planes: list[Plane]) -> list[Floats]:
    """For each displacement and each other unknown, the trace of its part of each block."""
    bodies: dict[int, set[int]] = {}
    for slot, a, b in planes:
        bodies.setdefault(slot, set()).update((slot + a, slot + b))
    others = sorted(set(range(matrix.shape[1])).difference(*bodies.values()))
    fields = [sorted(slots) for slots in bodies.values()]
    fields += [[slot] for slot in others] if len(others) <= _MOST_OPERATORS else [others]
    diagonals = np.einsum("kaa->ka", matrix)
    return [diagonals[:, slots].sum(axis=1).reshape(-1, 1, 1) for slots in fields]
