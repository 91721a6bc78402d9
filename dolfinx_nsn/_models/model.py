"""A user's energy, constraints and boundary conditions, as one discrete problem."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._algebra.problems import FeasibleSet, NodeShape, Objective
from dolfinx_nsn._energy.energy import DiscreteEnergy
from dolfinx_nsn._energy.reading import Concavity, NotConvex, Reading
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._meshes.levels import build_levels, check_hierarchy
from dolfinx_nsn._models.bounds import Bounds
from dolfinx_nsn._models.conditions import (
    Condition,
    dirichlet_values,
    listed_bcs,
    own_target,
    targets,
)
from dolfinx_nsn._models.coupling import DiscreteCoupling, at_zero
from dolfinx_nsn._models.curved import CurvedEquations
from dolfinx_nsn._models.eliminated import Eliminable, choose_eliminated, set_apart
from dolfinx_nsn._models.laplacians import Laplacians, laplacians_in
from dolfinx_nsn._multigrid.levels import Levels
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.convex.solver import Solver
from dolfinx_nsn._solvers.primal.objective import NO_MATRIX, project
from dolfinx_nsn._spaces.checks import check_spaces
from dolfinx_nsn._spaces.layout import Fields, Layout, is_cellwise
from dolfinx_nsn._spaces.vertices import periodic_axes
from dolfinx_nsn._symbolic.constraints import (
    Affine,
    Constraint,
    Constraints,
    Nonlinear,
    Weak,
    read_constraints,
)
from dolfinx_nsn._symbolic.terms import Term, read_energy, read_terms

__all__ = ["Concavity", "DiscreteModel", "NotConvex", "Reading", "Statement"]

# A node's phases fit the bits of a word. With all of them present, a matrix takes 0.2 MB a node.
MAX_COMPONENTS = 64


@dataclass(frozen=True)
class Statement:
    """What a user states beside the energy, unchecked. The public classes describe the entries.

    Attributes:
        duals: The functions over which a Lagrangian is maximised.
        own_bcs: For each unknown, conditions that apply to it and to no other on the same space.
        eliminable: The unknowns that nodal equations may eliminate.
        is_part: Whether the energy has further terms, so that it need not hold the unknowns.
    """

    constraints: Any = ()
    bcs: Any = None
    periodic: Any = False
    hierarchy: MeshHierarchy | None = None
    options: Options | None = None
    duals: Sequence[fem.Function] = ()
    own_bcs: Sequence[Any] = ()
    eliminable: Eliminable = Eliminable()  # noqa: RUF009
    is_part: bool = False


class DiscreteModel:
    """An energy with its constraints, as the solvers take them. All calls are collective.

    Attributes:
        reading: The first of the given readings that suits the energy.
        unknowns: Those that the solvers see, with any `laplacians` last.
        eliminated: The others, which follow from them at each node by `nodal_equations`.
        feasible: The bounds of the constraints and of the potential together.
        inequalities: The stated bounds.
        equations: All equations, in the user's order.
        fixed_sums: Those among them that the primal solver meets itself, by the unknown whose
            components they sum.
        dual: The other equations and the dual part of a Lagrangian; None if there are neither.
        has_stated_duals: Whether that holds more than the equations of the Laplacians.
        curved: The nodal equations whose tangents are among those, if any.
    """

    curved: CurvedEquations | None = None
    _terms: list[Term]

    def __init__(
        self,
        energy: ufl.Form,
        unknowns: Sequence[fem.Function],
        statement: Statement,
        *readings: Reading,
    ) -> None:
        self.statement = statement
        options, hierarchy, duals = statement.options, statement.hierarchy, statement.duals
        if not isinstance(options, Options | None):
            raise ModelError(f"options must be a dolfinx_nsn.Options or None, not {options!r}.")
        if not isinstance(energy, ufl.Form):
            raise ModelError("The energy must be a UFL form. Multiply its density by ufl.dx.")
        self.options, given = options or Options(), list(unknowns)
        hidden = [] if duals else laplacians_in(energy, given)
        read, own = self._read(at_zero(energy, duals) if duals else energy, [*given, *hidden])
        self._straighten(read, readings[-1])
        unknowns, self.inequalities = self.unknowns, read.bounds
        mesh, spaces = unknowns[0].function_space.mesh, [u.function_space for u in unknowns]
        check_hierarchy(hierarchy, mesh)
        weak = [equation.form for equation in read.equations if isinstance(equation, Weak)]
        dual_spaces = [test.ufl_function_space() for form in weak for test in form.arguments()]
        check_spaces(dual_spaces, unknowns[0], "The test function of a constraint")
        dual_spaces += [w.function_space for w in duals]

        cells = any(map(is_cellwise, [*spaces, *dual_spaces]))
        periodic = periodic_axes(mesh, statement.periodic)
        self.layout = Layout(mesh, cells=cells, periodic=periodic, spaces=spaces)
        self.fields, self.nodes = Fields(self.layout, spaces), self.layout.nodes
        # Bounds are sure to need the levels, whose scratch memory the matrices can then reuse. And
        # faults in PETSc's options are to show now.
        if read.bounds or self.options.petsc_options:
            _ = self.levels
        _check_width(self.fields)
        # A convex problem in several unknowns has a multiplier for every equation.
        by_primal = len(unknowns) == 1 or readings[0].concavity is not Concavity.REFUSE
        self.fixed_sums = _plain_sums(read.equations, self.fields) if by_primal else {}
        bcs = listed_bcs(statement.bcs)
        conditions = [
            Condition(bc, targets(bc, unknowns, [energy, *weak], dual_spaces)) for bc in bcs
        ]
        own_bcs = dict(zip(given, statement.own_bcs, strict=False))
        conditions += [
            Condition(bc, own_target(bc, field, unknowns))
            for field, u in enumerate(unknowns)
            for bc in listed_bcs(own_bcs.get(u))
        ]
        self.bounds = Bounds(self.fields, read.bounds, self.fixed_sums, conditions)
        others = [e for e in read.equations if isinstance(e, Affine | Weak)]
        others = [e for e in others if not any(e is s for s in self.fixed_sums.values())]
        self.has_stated_duals, self.dual, self.laplacians = bool(others or duals), None, None
        if self.has_stated_duals or hidden:
            others += [q.equation() for q in hidden]
            self.dual = DiscreteCoupling(self.fields, unknowns, others, bcs, energy, duals)
        if self.dual and hidden:
            fixed = dirichlet_values(self.fields, conditions)[0]
            self.laplacians = Laplacians(self.fields, unknowns, self._terms, fixed)
            self._terms, self.dual.dropped = self.laplacians.terms, self.laplacians.hinged
        self._own_bounds, self.nodal_equations = None, own.equations
        if own.bounds:
            spaces += [u.function_space for u in self.eliminated]
            self._own_bounds = Bounds(Fields(self.layout, spaces), own.bounds, {}, [])
        self._take(readings)

    def _read(self, energy: ufl.Form, given: list[fem.Function]) -> tuple[Constraints, Constraints]:
        """Read the terms. Returns the constraints of the unknowns, and of the eliminated ones."""
        statement, own = self.statement, Constraints()
        read = read_constraints(statement.constraints, given)
        for equation in read.equations:
            if isinstance(equation, Weak) and not equation.is_affine:
                raise ModelError(
                    f"The constraint {equation.name} is not linear. As the equation of a state, it "
                    "needs a MinimizationProblem with local=True, or a Governed field in a flow."
                )
        self.eliminated = choose_eliminated(energy, given, read, statement.eliminable)
        self.unknowns = [u for u in given if not any(u is other for other in self.eliminated)]
        ordered, self._apart = [*self.unknowns, *self.eliminated], None
        reader = partial(read_terms, name="The energy") if statement.is_part else read_energy
        self._terms = reader(energy, unknowns=ordered)
        if self.eliminated:
            read = read_constraints(statement.constraints, ordered)
        self.equations = read.equations
        if count := len(self.eliminated):
            self._apart, self._terms, own, read = set_apart(ordered, count, self._terms, read)
        return read, own

    def _straighten(self, read: Constraints, reading: Reading) -> None:
        """Replace the nodal equations that are still not linear by their tangents."""
        if not (curved := [e for e in read.equations if isinstance(e, Nonlinear)]):
            return
        if reading.concavity is not Concavity.KEEP:
            raise ModelError(
                f"The constraint {curved[0].name} is not linear, so the problem is not convex. "
                "Use a MinimizationProblem with local=True."
            )
        self.curved = CurvedEquations(curved, self.unknowns)
        tangents = dict(zip(map(id, curved), self.curved.tangents, strict=True))
        for equations in (read.equations, self.equations):
            equations[:] = [tangents.get(id(equation), equation) for equation in equations]

    def _take(self, readings: Sequence[Reading]) -> None:
        if self.laplacians or self.curved:
            # No splitting is known for them. Terms that cancel a Laplacian's are lumped like it.
            is_lumped = readings[-1].lumped_mass or bool(self.laplacians)
            readings = [replace(readings[-1], lumped_mass=is_lumped)]
        nodal = self._apart, self.curved.terms if self.curved else ()
        for reading in readings:
            with suppress(*() if reading is readings[-1] else (NotConvex,)):
                self.reading = replace(reading, is_lagrangian=bool(self.statement.duals))
                parts = self._terms, self.unknowns, self.fields, self.reading, self.fixed_sums
                self.energy, self._feasible = (
                    DiscreteEnergy(*parts, nodal),
                    Cache[FeasibleSet](),
                )
                return self.refresh()

    def with_reading(self, *readings: Reading) -> "DiscreteModel":
        """The same terms and constraints under the first of some other readings that suits them."""
        model = copy(self)
        model._take(readings)  # noqa: SLF001
        return model

    @cached_property
    def levels(self) -> Levels:
        """The multigrid levels. They are built when first asked for, as short steps need none."""
        return build_levels(self.layout, self.statement.hierarchy, self.options)

    @property
    def volumes(self) -> Floats:
        """The integral of the weight times each node's basis function, with current ghosts."""
        return self.energy.volumes

    def refresh(self) -> None:
        """Follow changes in constants, coefficients and Dirichlet data."""
        self.bounds.refresh()
        stated, energy = self.bounds.stated, self.energy
        energy.refresh(stated.lower, stated.upper)

        def checked() -> FeasibleSet:
            feasible = replace(stated, lower=energy.lower, upper=energy.upper)
            self.bounds.check(feasible, "The bounds and the domain of the potential")
            return feasible

        self.feasible = self._feasible.get(checked, stated, energy.lower, energy.upper)
        if self.dual:
            self.dual.refresh()
        if self.laplacians:
            self.laplacians.refresh()
        if self._own_bounds and energy.elimination:
            self._own_bounds.refresh()
            own, first = self._own_bounds.stated, self.fields.width
            energy.elimination.set_bounds(own.lower[:, first:], own.upper[:, first:])

    def objective(self, matrix: Floats, load: Floats) -> Objective:
        """The energy's other parts, with this quadratic part."""
        energy, bending = self.energy, self.laplacians.bending if self.laplacians else None
        parts = matrix, load, self.feasible, energy.potential, energy.smooth
        return Objective(self.layout.graph, *parts, bending=bending)

    @property
    def factorises(self) -> bool:
        """Whether `solver` does. Its cycle suits a Laplacian only in a convex minimisation."""
        is_hard = self.laplacians and self.reading.concavity is Concavity.KEEP
        return self.options.linear_solver == "direct" or bool(is_hard)

    def solver(
        self, dual_width: int | None, tolerance: float, slots: Sequence[slice] = ()
    ) -> Solver:
        """A solver for this model, with a default tolerance.

        No `dual_width` means no coupling. `slots` gives the unknowns other places than their own.
        """
        slots = slots or self.fields.slots
        parts = [(self.fields.owned_rows(field), own) for field, own in enumerate(slots)]
        sums = tuple(slots[field] for field in self.fixed_sums)
        shape = NodeShape(max(own.stop for own in slots), sums, dual_width)
        options = replace(self.options, linear_solver="direct") if self.factorises else self.options
        return Solver(self.levels, shape, parts, options.tolerance or tolerance, options)

    def projected(self, u: Floats) -> Floats:
        """The nearest feasible vector, as a new one."""
        u = u.copy()
        if self.nodes.max(not self.feasible.is_everything):
            project(self.objective(NO_MATRIX, self.energy.load), u)
            if self.laplacians:
                self.laplacians.fill_in(u)
        return u

    def describe(self) -> str:
        """How the model was read."""
        lines = [self.energy.describe()]
        lines += [f"bound: {name}" for name in dict.fromkeys(b.name for b in self.inequalities)]
        lines += [
            f"constraint: {equation.name}"
            if equation.written.sense
            else f"equation: {equation.name}"
            for equation in self.equations
        ]
        if self.laplacians:
            lines += [f"further unknown: {q.name}" for q in self.unknowns[-self.laplacians.count :]]
        lines += ["truncated systems: factorised by MUMPS"] * self.factorises
        return "\n".join([*lines, f"levels: {self.levels!r}"])


def _check_width(fields: Fields) -> None:
    if fields.width > MAX_COMPONENTS:
        raise ModelError(
            f"The unknowns have {fields.width} components at a node, and the limit is "
            f"{MAX_COMPONENTS}. Let phases or grains that never meet share a component."
        )


def _plain_sums(equations: Sequence[Constraint], fields: Fields) -> dict[int, Affine]:
    """For each unknown, the first equation that fixes the sum of all its components."""
    found: dict[int, Affine] = {}
    for equation in equations:
        if isinstance(equation, Affine) and not fields.layout.has_cells:
            field, slopes = equation.field, equation.slopes.values()
            components = [(field, c) for c in range(fields.spaces[field].dofmap.bs)]
            whole = list(equation.slopes) == components and len(components) > 1
            literal = all(isinstance(slope, ufl.classes.RealValue) for slope in slopes)
            if whole and literal and len(set(map(float, slopes))) == 1:
                found.setdefault(field, equation)
    return dict(sorted(found.items()))
