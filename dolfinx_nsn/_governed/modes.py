"""Components that their equation holds weakly, or only up to a constant.

In SI units a mass term can be 1e-16 of the diffusion beside it, and then the assembled matrix has
lost it. So the response to a constant is derived symbolically, which leaves the diffusion out.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._governed.dofs import ConstantMode, Dofs
from dolfinx_nsn._spaces.compiling import compile_form

# A constant is held weakly if the matrix feels it this much less than a rough function.
_WEAK = 1e-9


class _Weak(NamedTuple):
    """A mode, and what its constant adds to the residual, scaled to the sum 1 over its dofs.

    For a mode that is free, those `weights` are the dofs' volumes, and `stiffness` is zero. If it
    `is_secant`, only a finite constant has that effect.
    """

    dofs: Mask
    weights: Floats
    stiffness: float
    is_secant: bool = False


class WeakModes:
    """Takes the weak modes out of a linear solve, and treats them apart. Calls are collective."""

    def __init__(self, dofs: Dofs, residual: ufl.Form) -> None:
        self._dofs, self._residual, self._nodes = dofs, residual, dofs.nodes
        self._modes, self._weak = list[ConstantMode](), list[_Weak]()
        self._rough = np.cos(np.arange(dofs.size) ** 2.0)

    def find(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Look for them in a matrix, and tell whether they are others than before."""

        def response(values: Floats | Mask) -> Floats:
            x.array_w[:] = values
            matrix.mult(x, y)
            sizes = np.abs(y.array_r)
            return self._nodes.max([sizes[part].max(initial=0.0) for part in self._dofs.parts])

        known = [mode.component for mode in self._modes]
        self._modes = [
            mode
            for mode in self._dofs.modes
            if (response(mode.dofs) <= _WEAK * response(mode.dofs * self._rough)).all()
        ]
        return known != [mode.component for mode in self._modes]

    def pin(self, matrix: PETSc.Mat) -> None:
        """Make a matrix regular, by holding one unknown of each mode."""
        first, self._pins = matrix.getOwnershipRange()[0], np.zeros(0, PETSc.IntType)
        for mode in self._modes:
            own = np.flatnonzero(mode.dofs)[:1]
            is_first = -self._nodes.max(-(first + own.min(initial=1 << 50))) == first + own
            self._pins = np.append(self._pins, own[is_first]).astype(PETSc.IntType)
        if self._modes:
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            matrix.zeroRowsColumns(first + self._pins, matrix.norm(PETSc.NormType.MAX) or 1.0)

    def measure(self) -> None:
        """Find how strongly each is held, for the present data."""
        self._weak = list(map(self._measured, self._modes))

    def _measured(self, mode: ConstantMode) -> _Weak:
        form, distance, direction = self._response
        direction.value.flat[:] = np.arange(direction.value.size) == mode.component
        # A term such as p^3 has no slope at 0, and still holds p.
        for distance.value in (0.0, self._dofs.largest(self._dofs.function.x.array) or 1.0):
            response = self._dofs.vector(form)
            own = response[mode.dofs]
            total, terms = self._nodes.sum([own.sum(), np.abs(own).sum()])
            if abs(total) > CANCELLED * terms:
                return _Weak(mode.dofs, response / total, total, bool(distance.value))
        volumes = self._volumes * mode.dofs
        return _Weak(mode.dofs, volumes / self._nodes.sum(volumes.sum()), 0.0)

    @cached_property
    def _response(self) -> tuple[Any, fem.Constant, fem.Constant]:
        """The residual's slope along a constant, at some distance in its direction."""
        u = self._dofs.function
        mesh = u.function_space.mesh
        distance, direction = fem.Constant(mesh, 0.0), fem.Constant(mesh, np.zeros(u.ufl_shape))
        variable = ufl.variable(distance)
        shifted = expand_derivatives(ufl.replace(self._residual, {u: u + variable * direction}))
        return compile_form(expand_derivatives(ufl.diff(shifted, variable))), distance, direction

    @cached_property
    def _volumes(self) -> Floats:
        test = ufl.TestFunction(self._dofs.function.function_space)
        total = sum(test[index] for index in np.ndindex(test.ufl_shape))
        return self._dofs.vector(compile_form(total * ufl.dx))

    def take_from(self, residual: Floats) -> list[float]:
        """Leave in a right side what the pinned matrix can solve for. Returns the rest."""
        totals = []
        for weak in self._weak:
            totals.append(self._nodes.sum(residual[weak.dofs].sum()))
            residual -= totals[-1] * weak.weights
        residual[self._pins] = 0.0
        return totals

    def add_to(self, solution: Floats, totals: list[float]) -> None:
        """Give the solution of the pinned system its constants."""
        for (dofs, weights, stiffness, _), total in zip(self._weak, totals, strict=True):
            mean = self._nodes.sum(weights[dofs] @ solution[dofs])
            solution[dofs] += (total / stiffness if stiffness else 0.0) - mean

    def with_secants(self, slope: Floats, direction: Floats) -> Floats:
        """The residual's slope along a direction, with the secants that stand in for zero."""
        for dofs, weights, stiffness, is_secant in self._weak:
            if is_secant:
                slope += stiffness * self._nodes.sum(weights[dofs] @ direction[dofs]) * weights
        return slope

    def keep_means(self, x: Floats, old: Floats) -> None:
        """Shift the free modes to their old means."""
        for dofs, weights, stiffness, _ in self._weak:
            if not stiffness:
                x[dofs] += self._nodes.sum(weights @ (old - x))

    def is_free(self, mode: ConstantMode) -> bool:
        """Whether the equation leaves a mode open."""
        return any(weak.dofs is mode.dofs and not weak.stiffness for weak in self._weak)
