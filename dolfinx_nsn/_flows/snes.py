"""A residual form, solved by PETSc's SNES."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_nsn._algebra.arrays import Floats, GlobalIndices
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.twins import periodic_prolongation
from dolfinx_nsn._multigrid.petsc_options import petsc_options_set
from dolfinx_nsn._spaces.assembly import Watch
from dolfinx_nsn._spaces.compiling import compile_form
from dolfinx_nsn._symbolic.constraints import contains

_PREFIX = "dolfinx_nsn_governed_"
_MULTIGRID = {
    "ksp_type": "gmres",
    "ksp_max_it": 300,
    "pc_type": "gamg",
    # Unlike Chebyshev's method, these sweeps need no eigenvalues, and bear some advection.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_FACTORISATION = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    # A pressure is often fixed only up to a constant.
    "mat_mumps_icntl_24": 1,
}
# An old multigrid hierarchy is kept until a solve takes this many iterations.
_STALE_ITERATIONS = 20


class Equation(NamedTuple):
    """residual(u) = 0 under Dirichlet conditions, and periodic along some axes."""

    name: str
    u: fem.Function
    residual: ufl.Form
    jacobian: ufl.Form
    bcs: Sequence[fem.DirichletBC]
    periodic: tuple[int, ...]


def _assembly() -> Any:
    # Importing it makes PETSc's symbols global, which only the users of this module should meet.
    from dolfinx.fem import petsc

    return petsc


def assembled_diagonal(form: ufl.Form) -> Floats:
    """The owned part of the diagonal of a bilinear form. Collective."""
    matrix = _assembly().assemble_matrix(compile_form(form))
    matrix.assemble()
    diagonal = matrix.getDiagonal()
    result = np.array(diagonal.array_r)
    _destroy([matrix, diagonal])
    return result


def _destroy(objects: Sequence[Any]) -> None:
    for item in objects:
        item.destroy()


class _Operators:
    """The residual and the Jacobian in the independent dofs. It holds no solver, so no cycle.

    Args:
        equation: The equation.
        lags: Whether the preconditioner is built from a copy of the Jacobian.
        owned: Takes the PETSc objects that are made here.

    Attributes:
        preconditioned: That copy, or else the Jacobian.
        renews: Set it to have the copy follow the Jacobian.
        floats: Whether the Jacobian is blind to constants. The mean of the residual is then left
            out, and that of the field stays.
    """

    def __init__(self, equation: Equation, lags: bool, owned: list[Any]) -> None:
        self._u, self._bcs, petsc = equation.u, list(equation.bcs), _assembly()
        space = self._u.function_space
        self._residual, self._jacobian = map(compile_form, (equation.residual, equation.jacobian))
        self._watch = Watch(space.mesh.comm, [equation.jacobian])
        self._whole, self._load = petsc.create_matrix(self._jacobian), petsc.create_vector(space)
        self._values, self._prolongation = petsc.create_vector(space), None
        self._kept: slice | GlobalIndices = slice(None)
        owned += [self._whole, self._load, self._values]
        if equation.periodic:
            self._prolongation, self._kept = periodic_prolongation(
                space, equation.periodic, equation.name
            )
            owned.append(self._prolongation)
        # With periodic twins, the first assembly makes it.
        self.matrix = cast(Any, None if equation.periodic else self._whole)
        self._assemble_matrix()
        self.x, self.b = self.matrix.createVecs()
        owned += [self.matrix, self.x, self.b]
        self.floats = self._is_blind_to_constants()
        if self.floats:
            constants = PETSc.NullSpace().create(constant=True, comm=self.matrix.comm)
            self.matrix.setNullSpace(constants)
            self._volumes = self.b.duplicate()
            petsc.assemble_vector(self._zeroed(), compile_form(ufl.TestFunction(space) * ufl.dx))
            self._load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            self._restrict(self._volumes)
            self._volumes.scale(1 / self._volumes.sum())
            owned += [constants, self._volumes]
        self.preconditioned, self.renews = self.matrix.copy() if lags else self.matrix, False
        owned.append(self.preconditioned)

    def _is_blind_to_constants(self) -> bool:
        if self._bcs or self._u.ufl_shape:
            return False
        self.x.set(1.0)
        self.matrix.mult(self.x, self.b)
        return bool(self.b.norm(PETSc.NormType.MAX) < 1e-13 * self.matrix.norm(PETSc.NormType.MAX))

    def _zeroed(self) -> PETSc.Vec:
        with self._load.localForm() as local:
            local.set(0.0)
        return self._load

    def _restrict(self, target: PETSc.Vec) -> None:
        if self._prolongation is None:
            self._load.copy(target)
        else:
            self._prolongation.multTranspose(self._load, target)

    def keep_mean_of(self, start: PETSc.Vec) -> None:
        """Shift `x` to the mean of another vector, if the equation leaves that open."""
        if self.floats:
            self.x.shift(self._volumes.dot(start) - self._volumes.dot(self.x))

    def read(self) -> None:
        """Copy the function to `x`."""
        self.x.array_w[:] = self._u.x.array[: self._values.local_size][self._kept]

    def write(self, x: PETSc.Vec) -> None:
        """Copy a vector to the function."""
        if self._prolongation is not None:
            self._prolongation.mult(x, self._values)
            x = self._values
        self._u.x.array[: x.local_size] = x.array_r
        self._u.x.scatter_forward()

    def residual(self, solver: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """SNES's function."""
        self.write(x)
        petsc, load, values = _assembly(), self._zeroed(), self._u.x.petsc_vec
        petsc.assemble_vector(load, self._residual)
        if self._bcs:
            petsc.apply_lifting(load, [self._jacobian], [self._bcs], [values], -1.0)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(load, self._bcs, values, -1.0)
        self._restrict(result)
        if self.floats:
            result.axpy(-result.sum(), self._volumes)

    def jacobian(self, solver: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """SNES's Jacobian. It is left alone while its data stay, and so is its preconditioner."""
        self.write(x)
        if self._watch.changed():
            self._assemble_matrix()
        if self.renews and self.preconditioned is not self.matrix:
            self.matrix.copy(self.preconditioned, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def _assemble_matrix(self) -> None:
        self._whole.zeroEntries()
        _assembly().assemble_matrix(self._whole, self._jacobian, self._bcs)
        self._whole.assemble()
        if self._prolongation is not None:
            self.matrix = self._whole.ptap(self._prolongation, self.matrix)
        self._watch.accept()


class PetscSolver:
    """Newton's method with GMRES and algebraic multigrid. All calls are collective.

    Multigrid needs a definite operator on nodal values. So mixed elements, and those of H(div) and
    H(curl), are factorised by MUMPS instead, as the manual says.
    """

    def __init__(self, equation: Equation, petsc_options: Mapping[str, Any] | None) -> None:
        if not isinstance(petsc_options, Mapping | None):
            raise ModelError(f"petsc_options of {equation.name} must be a dictionary.")
        self._equation, self._options = equation, dict(petsc_options or {})
        self._snes: PETSc.SNES | None = None
        self._iterations, self._owned = _STALE_ITERATIONS, list[Any]()
        weakref.finalize(self, _destroy, self._owned).atexit = False

    def solve(self, tolerance: float) -> None:
        """Solve in place, to an error of `tolerance` times the size of the field."""
        try:
            if self._snes is None:
                self._set_up(tolerance)
            else:
                self._solve(self._snes, tolerance)
        except PETSc.Error as error:
            raise ModelError(
                f"PETSc failed on the field {self._equation.name} with petsc_options = "
                f"{self._options}. Check them. {error}"
            ) from None

    def _set_up(self, tolerance: float) -> None:
        u, element = self._equation.u, self._equation.u.ufl_element()
        is_nodal = not element.is_mixed and element.pullback.is_identity
        # Only the defaults are known to bear a preconditioner that is out of date.
        self._lags = is_nodal and not self._options
        self._operators = operators = _Operators(self._equation, self._lags, self._owned)
        comm = u.function_space.mesh.comm
        snes = PETSc.SNES().create(comm)
        self._owned.insert(0, snes)
        snes.setFunction(operators.residual, operators.b)
        snes.setJacobian(operators.jacobian, operators.matrix, operators.preconditioned)
        defaults = dict[str, object](_MULTIGRID if is_nodal else _FACTORISATION)
        defaults["snes_type"] = "newtonls" if contains(self._equation.jacobian, [u]) else "ksponly"
        defaults |= {"ksp_rtol": 1e-10, "snes_rtol": 1e-12}
        if self._operators.floats:
            defaults["mg_coarse_pc_type"] = "svd"
        snes.setOptionsPrefix(_PREFIX)
        with petsc_options_set(comm, _PREFIX, self._options, defaults):
            snes.setFromOptions()
            self._solve(snes, tolerance)
        self._snes = snes

    def _solve(self, snes: PETSc.SNES, tolerance: float) -> None:
        operators, ksp = self._operators, snes.getKSP()
        operators.read()
        # Preconditioned by multigrid, a residual is an error in the field's own units.
        if not self._options:
            ksp.setTolerances(atol=max(0.3 * tolerance * operators.x.norm(), 1e-300))
        if "snes_stol" not in self._options:
            snes.setTolerances(stol=tolerance)
        may_be_stale = self._lags and self._iterations < _STALE_ITERATIONS
        for reuse in (True, False) if may_be_stale else (False,):
            operators.read()
            start = operators.x.copy()
            operators.renews = not reuse
            snes.solve(None, operators.x)
            operators.keep_mean_of(start)
            self._iterations = ksp.getIterationNumber()
            is_solved = snes.getConvergedReason() > 0 and np.isfinite(operators.x.norm())
            operators.write(operators.x if is_solved else start)
            start.destroy()
            if is_solved:
                return
        raise self._failure(snes)

    def _failure(self, snes: PETSc.SNES) -> Exception:
        name, reason = self._equation.name, snes.getConvergedReason()
        if not np.isfinite(self._operators.b.norm()):
            return ConvergenceError(
                f"The residual of {name} is NaN or infinite. Check its data, or try a smaller dt."
            )
        names = {value: key for key, value in vars(PETSc.SNES.ConvergedReason).items()}
        return ConvergenceError(
            f"PETSc did not solve the equation of {name}: {names.get(reason, reason)}. Check that "
            "it has a unique solution, try a smaller dt, or choose another solver, as with "
            "petsc_options={'pc_type': 'lu', 'pc_factor_mat_solver_type': 'mumps'}."
        )
