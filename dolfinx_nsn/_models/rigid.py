"""Rigid motions that nothing holds."""

from itertools import combinations

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._models.model import DiscreteModel
from dolfinx_nsn._spaces.layout import Fields


def free_rigid_motion(model: DiscreteModel, field: int, matrix: Floats) -> str | None:
    """The name of a motion of one unknown that neither a bound nor a Hessian resists. Collective.

    The motions are the constants and, for a displacement, the rotations about any point.
    """
    fields, held = (
        model.fields,
        np.isfinite(model.feasible.lower) | np.isfinite(model.feasible.upper),
    )
    layout, rows, slots = fields.layout, fields.owned_rows(field), fields.slots[field]
    graph, nodes = layout.graph, layout.nodes
    names, motions = _motions(fields, field)
    sizes = graph.multiply_powers(matrix, 1, np.ones_like(motions[0]))[rows, slots]
    sizes[sizes == 0] = 1.0
    defects = np.array(
        [
            np.where(
                held[rows, slots], z[rows, slots], graph.multiply(matrix, z)[rows, slots] / sizes
            )
            for z in motions
        ]
    ).reshape(len(motions), -1)
    count, piece = layout.pieces
    pieces = np.repeat(piece[rows], slots.stop - slots.start)
    for number in range(count):
        # Triangular factors keep the digits that a Gram matrix would lose.
        own = defects[:, pieces == number].T
        factor = np.vstack(layout.comm.allgather(np.linalg.qr(own, mode="r") if len(own) else own))
        limit = CANCELLED * np.sqrt(nodes.sum(len(own)))
        for last in range(len(motions)):
            if np.linalg.matrix_rank(factor[:, : last + 1], tol=limit) <= last:
                return names[last] + " of one piece of the mesh" * (count > 1)
    return None


def _motions(fields: Fields, field: int) -> tuple[list[str], list[Floats]]:
    layout, rows, slots = fields.layout, fields.owned_rows(field), fields.slots[field]
    width, dimension = slots.stop - slots.start, layout.mesh.geometry.dim
    is_displacement = width == dimension > 1
    columns: dict[str, dict[int, Floats | float]] = {}
    for c in range(width):
        constant = "a constant" if width == 1 else f"a constant in component {c}"
        columns[f"a translation along {'xyz'[c]}" if is_displacement else constant] = {c: 1.0}
    if is_displacement:
        x = layout.coordinates()[rows]
        x = (x - layout.nodes.max(x.max(axis=0, initial=-np.inf))) / layout.diameter
        for a, b in combinations(range(dimension), 2):
            name = f"a rotation in the {'xyz'[a]}{'xyz'[b]} plane"
            columns[name] = {a: -x[:, b], b: x[:, a]}
    motions = [fields.zeros() for _ in columns]
    for motion, components in zip(motions, columns.values(), strict=True):
        for c, values in components.items():
            motion[rows, slots.start + c] = values
        layout.nodes.update(motion)
    return list(columns), motions
