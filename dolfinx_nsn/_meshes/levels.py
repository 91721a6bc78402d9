"""The multigrid levels of a mesh."""

import logging
from collections.abc import Mapping
from functools import cache, partial

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._meshes.nesting import nesting_of
from dolfinx_nsn._multigrid.levels import COARSEST_NODES, Levels
from dolfinx_nsn._multigrid.petsc import algebraic_prolongations
from dolfinx_nsn._multigrid.positions import Positions
from dolfinx_nsn._options import Options
from dolfinx_nsn._spaces.assembly import stiffness_matrix
from dolfinx_nsn._spaces.layout import Layout


def check_hierarchy(hierarchy: object, mesh: Mesh) -> None:
    """Refuse anything but None or a hierarchy that ends in this mesh."""
    if hierarchy is None:
        return
    if not isinstance(hierarchy, MeshHierarchy):
        raise ModelError(f"hierarchy must be a MeshHierarchy or None, not {hierarchy!r}.")
    if hierarchy.finest.ufl_domain() != mesh.ufl_domain():
        raise ModelError(
            "The hierarchy belongs to another mesh. Build the function space on hierarchy.finest, "
            "or leave the hierarchy out."
        )


def build_levels(layout: Layout, hierarchy: MeshHierarchy | None, options: Options) -> Levels:
    """Levels from the nested meshes, if there are any, and algebraic ones below them."""
    nodes, dimension = layout.nodes, layout.mesh.topology.dim
    vertices = nodes.sum(layout.owned_vertices)
    spacing = (nodes.sum(layout.volumes[: layout.owned_vertices].sum()) / vertices) ** (
        1 / dimension
    )
    spectral_gap = (spacing / layout.diameter) ** 2 / (2 * dimension)
    levels = Levels(layout.graph, spectral_gap, cache(partial(_positions, layout)), [])
    if options.linear_solver == "direct":
        return levels
    if layout.has_cells:
        levels.eliminate_from(layout.owned_vertices)
    if nesting := nesting_of(hierarchy or layout.mesh):
        levels.extend(nesting.prolongations(layout.periodic))
        levels.nested = 0 if layout.has_cells else len(levels.transfers)
    if levels.coarsest.total > COARSEST_NODES:
        laplacian = stiffness_matrix(layout)
        if options.petsc_options:
            # Free of units, and definite.
            laplacian = laplacian * spacing ** (2 - dimension)
            laplacian[layout.graph.diagonal] *= 1 + 1e-10
        for transfer in levels.transfers:
            laplacian = transfer.galerkin(laplacian)
        if options.petsc_options:
            laplacian = _extend_by_gamg(levels, laplacian, dimension, options.petsc_options)
        # GAMG's options can make it stop at a level that is too large for a dense matrix.
        levels.extend_by_aggregation(laplacian)
    elif options.petsc_options and layout.comm.rank == 0:
        logging.getLogger("dolfinx_nsn").warning(
            f"The petsc_options {', '.join(options.petsc_options)} have no effect: they tune "
            "GAMG's coarsening, which this mesh does not need."
        )
    return levels


def _extend_by_gamg(
    levels: Levels, laplacian: Floats, dimension: int, petsc_options: Mapping[str, object]
) -> Floats:
    """Add GAMG's levels. Takes the Laplacian on the last level, and returns it on the new last."""
    known = len(levels.transfers)
    levels.extend(algebraic_prolongations(levels.graphs[-1], laplacian, dimension, petsc_options))
    for transfer in levels.transfers[known:]:
        laplacian = transfer.galerkin(laplacian)
    return laplacian


def _positions(layout: Layout) -> Positions:
    nodes, dimension = layout.nodes, layout.mesh.geometry.dim
    points, x = nodes.zeros(dimension), layout.mesh.geometry.x[:, :dimension]
    points[: nodes.owned] = layout.coordinates()
    nodes.update(points)
    extents = nodes.max([[c.max(initial=-np.inf), -c.min(initial=np.inf)] for c in x.T]).sum(1)
    return Positions(points, np.where(np.isin(range(dimension), layout.periodic), extents, 0.0))
