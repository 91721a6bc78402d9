"""The inverse of a governed field's Jacobian, which preconditions all its solves.

It is kept from step to step, until `_has_drifted` says that the matrix is another.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import CANCELLED
from dolfinx_nsn._errors import ConvergenceError
from dolfinx_nsn._governed.defaults import choose_solver
from dolfinx_nsn._governed.dofs import Dofs, Jacobian
from dolfinx_nsn._governed.failures import linear_failure, petsc_errors_explained
from dolfinx_nsn._governed.lifetime import owned_by
from dolfinx_nsn._governed.modes import WeakModes
from dolfinx_nsn._multigrid.petsc_options import petsc_options_set
from dolfinx_nsn._spaces.assembly import Watch
from dolfinx_nsn._spaces.layout import Layout

_PREFIX = "dolfinx_nsn_governed_"
# The factor by which the step, a row or the rows' sums may change under a kept inverse. On the
# alloy and the bubble, 2 takes twice the set-ups, and saves a twentieth of the iterations.
_DRIFT = 4.0
# A solver may leave this share of a residual. A cycle must move by the second of what a sweep does.
_LEFT, _LEAST_MOVE = 0.1, 0.01


class Linearised(NamedTuple):
    """A residual as it is to be differentiated, its Jacobian, and the step's 1 / tau in both."""

    residual: ufl.Form
    jacobian: ufl.Form
    inverse_tau: fem.Constant


class _Rows(NamedTuple):
    """A matrix's owned entries, and for each row its diagonal, its sum and that of magnitudes."""

    entries: Floats
    diagonal: Floats
    sums: Floats
    sizes: Floats


class Inverse:
    """PETSc's solver for a field's Jacobian. All calls are collective.

    Args:
        dofs: The field's unknowns.
        layout: The nodes of its mesh.
        forms: Its equation.
        options: The user's options for the linear solver.

    Attributes:
        choice: The solver.
        modes: The field's weak modes.
    """

    def __init__(
        self, dofs: Dofs, layout: Layout, forms: Linearised, options: Mapping[str, Any]
    ) -> None:
        self._dofs, self._options, self._inverse_tau = dofs, options, forms.inverse_tau
        self.choice = choose_solver(dofs.function, layout, options)
        self.modes = WeakModes(dofs, forms.residual)
        self._jacobian, self._petsc = Jacobian(dofs, forms.jacobian), owned_by(self, layout.comm)
        self._watch = Watch(layout.comm, [forms.jacobian], [forms.inverse_tau])
        self._has_tau = forms.inverse_tau in forms.jacobian.constants()
        self._is_set_up = False
        self._rows: _Rows | None = None
        self._built_at, self._version = 0.0, 0

    def refresh(self) -> bool:
        """Follow the Jacobian at the functions' present values. Tells if that took a set-up."""
        now, then = float(self._inverse_tau.value) * self._has_tau, self._built_at
        allowed = 1.0 if self._options else _DRIFT
        is_due = self._rows is None or now > allowed * then or then > allowed * now
        if (version := self._watch.version()) != self._version or is_due:
            with petsc_errors_explained(self._dofs.name, self._options):
                is_due = self._follow(is_due or bool(self._options))
            self._built_at, self._version = now if is_due else then, version
        self.modes.measure()
        return is_due

    def _follow(self, is_due: bool) -> bool:
        matrix, known = self._jacobian.assemble(), self._rows
        if not self._is_set_up:
            self._x, self._b = matrix.createVecs()
            self._petsc += [self._x, self._b]
        self._rows, rows = None, self._rows_of(matrix)
        if not self._dofs.largest(rows.sizes) < np.inf:
            raise ConvergenceError(
                f"The residual of {self._dofs.name} has a derivative that is NaN or infinite, as a "
                "root has at zero. Start from other values, or add a small number under the root."
            )
        is_due |= self.modes.find(matrix, self._x, self._b)
        if is_due := is_due or known is None or self._has_drifted(rows, known):
            self._set_up(matrix)
        self._rows = rows if is_due else known
        return is_due

    def _rows_of(self, matrix: PETSc.Mat) -> _Rows:
        self._starts, _, entries = matrix.getValuesCSR()
        matrix.getDiagonal(self._x)
        sums = self._row_sums(entries), self._row_sums(np.abs(entries))
        return _Rows(entries, np.abs(self._x.array_r), *sums)

    def _row_sums(self, entries: Floats) -> Floats:
        return np.add.reduceat(entries, self._starts[:-1]) if len(entries) else entries

    def _has_drifted(self, new: _Rows, old: _Rows) -> bool:
        """Whether a row has changed, or the sums have, which is all that smooth functions feel."""
        nodes, share = self._dofs.nodes, _DRIFT - 1
        room = np.minimum(new.diagonal, old.diagonal)
        room = np.where(new.diagonal + old.diagonal > 0, room, old.sizes / 2)
        if nodes.max((self._row_sums(np.abs(new.entries - old.entries)) > share * room).any()):
            return True
        free = ~self._dofs.held
        parts = new.sums - old.sums, new.sums, old.sums, CANCELLED * old.sizes
        change, *sums, rounding = nodes.sum([np.abs(part[free]).sum() for part in parts])
        return bool(change > share * min(sums) + rounding)

    def _set_up(self, matrix: PETSc.Mat) -> None:
        if is_first := not self._is_set_up:
            self._matrix, self._ksp = matrix.copy(), PETSc.KSP().create(matrix.comm)
            self._petsc += [self._ksp, self._matrix]
            self._ksp.setOptionsPrefix(_PREFIX)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.modes.pin(self._matrix)
        self._ksp.setOperators(self._matrix)
        with self._options_set(is_first):
            if is_first:
                self._ksp.setFromOptions()
                self._split_fields()
            self._ksp.setUp()
            if self._options:
                # Some inner solvers read their options only when they are first used.
                self._b.set(1.0)
                self._ksp.getPC().setUpOnBlocks()
                self._ksp.getPC().apply(self._b, self._x)
        self._is_set_up = True

    @contextmanager
    def _options_set(self, checks_use: bool) -> Iterator[None]:
        options, defaults = self._options, self.choice.defaults
        if not checks_use:
            options, defaults = {}, {**defaults, **options}
        with petsc_options_set(self._dofs.nodes.comm, _PREFIX, options, defaults):
            yield

    def _split_fields(self) -> None:
        """Tell a field split the parts of a mixed element, unless it is to find its own."""
        pc, first = self._ksp.getPC(), self._matrix.getOwnershipRange()[0]
        finds_own = any(key.endswith(("_saddle_point", "_fields")) for key in self._options)
        if pc.getType() == "fieldsplit" and len(self._dofs.parts) > 1 and not finds_own:
            for number, part in enumerate(self._dofs.parts):
                rows = (first + np.flatnonzero(part)).astype(PETSc.IntType)
                self._petsc.append(PETSc.IS().createGeneral(rows, self._matrix.comm))
                pc.setFieldSplitIS((str(number), self._petsc[-1]))

    def apply(self, residual: Floats, *, checked: bool) -> Floats:
        """The change that would cause a residual, as a new array.

        Raises:
            ConvergenceError: The solver failed, or its result did not pass the check.
        """
        b = self._b.array_w
        b[:] = residual
        totals = self.modes.take_from(b)
        del b
        with petsc_errors_explained(self._dofs.name, self._options):
            self._ksp.solve(self._b, self._x)
        solution = self._x.array_r.copy()
        has_failed = self._ksp.getConvergedReason() < 0
        if has_failed or ((checked or self._options) and not self._passes(solution)):
            self._rows = None
            raise linear_failure(self._dofs.name, self._ksp, self._options)
        self.modes.add_to(solution, totals)
        return solution

    def _passes(self, solution: Floats) -> bool:
        """Whether the true residual bears a solution out. Each row counts by its own size."""
        assert self._rows is not None
        largest, sizes = self._dofs.largest, self._rows.sizes + 1e-300
        b, rounding = self._b.array_r / sizes, CANCELLED * largest(self._dofs.function.x.array)
        if not self.choice.is_exact:
            return _LEAST_MOVE * largest(b) <= largest(solution) + rounding < np.inf
        if self._ksp.getPC().getType() not in ("lu", "cholesky"):
            # An iteration leaves a rough error, whose residual is large beside a smooth right side.
            rounding += _LEAST_MOVE * largest(solution)
        self._matrix.mult(self._x, self._b)
        return largest(b - self._b.array_r / sizes) <= _LEFT * largest(b) + rounding
