"""Distributed functions as whole grids on rank 0, for drawing."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from dolfinx.plot import vtk_mesh
from numpy.typing import NDArray

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.gathering import gather_rows
from dolfinx_nsn._spaces.compiling import compile_expression
from dolfinx_nsn._spaces.layout import is_cellwise
from dolfinx_nsn._spaces.vertices import number_vertices, vertex_coordinates


def optional(name: str) -> Any:
    """Import a module that only pictures need."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Pictures need {name.split('.')[0]}, which the extra `plot` installs: "
            f'pip install "dolfinx-nsn[plot]". The import failed with: {error}'
        ) from error


@dataclass(frozen=True)
class Grid:
    """A whole mesh with a row of values for each vertex or, if `cellwise`, each cell."""

    points: Floats
    cells: NDArray[np.int64]
    types: NDArray[Any]
    values: Floats
    cellwise: bool
    name: str

    def to_pyvista(self) -> Any:
        """An `UnstructuredGrid` with the values under their name."""
        cells = np.insert(self.cells, 0, self.cells.shape[1], axis=1)
        points = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        result = optional("pyvista").UnstructuredGrid(cells.ravel(), self.types, points)
        data = result.cell_data if self.cellwise else result.point_data
        data[self.name] = self.values[:, 0] if self.values.shape[1] == 1 else self.values
        return result


def gather_grid(function: fem.Function) -> Grid:
    """A P1, Q1 or DG0 function on rank 0; on other ranks the grid is empty. Collective."""
    own_space, mesh = function.function_space, function.function_space.mesh
    space, cellwise = fem.functionspace(mesh, ("Lagrange", 1)), is_cellwise(own_space)
    owned, numbers = number_vertices(space, ())
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    topology, types, _ = vtk_mesh(space, cells)
    corners = topology.reshape(len(cells), space.dofmap.list.shape[1] + 1)[:, 1:]
    blocks = function.x.array.reshape(-1, own_space.dofmap.bs)
    if cellwise:
        values = blocks[own_space.dofmap.list[cells, 0]]
    else:
        values = np.empty_like(blocks)
        values[space.dofmap.list] = blocks[own_space.dofmap.list]
        values = values[:owned]

    def whole(part: NDArray[Any]) -> NDArray[Any]:
        return gather_rows(mesh.comm, part)

    name, points = function.name, vertex_coordinates(space)[:owned]
    return Grid(whole(points), whole(numbers[corners]), whole(types), whole(values), cellwise, name)


def drawable(expression: Any) -> fem.Function:
    """A function or a UFL expression, interpolated into P1 or Q1 or, if it may jump, into DG0."""
    functions = []
    if isinstance(expression, ufl.core.expr.Expr):
        functions = ufl.algorithms.extract_coefficients(expression)
    if not functions:
        raise ModelError(
            f"A {type(expression).__name__} cannot be drawn. Pass a flow, a problem, one Function "
            "or a UFL expression that holds one."
        )
    mesh: Mesh = functions[0].function_space.mesh
    is_function = isinstance(expression, fem.Function)
    jumps = any(f.ufl_element() not in ufl.H1 for f in functions) or (
        not is_function and _has_derivative(expression)
    )
    element = ("DG", 0) if jumps else ("Lagrange", 1)
    space = fem.functionspace(mesh, (*element, expression.ufl_shape))
    result = fem.Function(space, name=expression.name if is_function else "value")
    if not is_function:
        points = space.element.interpolation_points
        result.interpolate(compile_expression(mesh.comm, expression, points))
    elif expression.function_space.component():
        result.interpolate(expression.collapse())
    else:
        result.interpolate(expression)
    return result


def _has_derivative(expression: Any) -> bool:
    expanded = ufl.algorithms.expand_derivatives(expression)
    return bool(ufl.algorithms.extract_type(expanded, ufl.classes.Grad))
