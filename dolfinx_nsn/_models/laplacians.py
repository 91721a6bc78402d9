"""div(grad(u)) in an energy, as a further unknown q with the weak equation m q + K u = 0.

The mass m is lumped, so q follows from u, and no state has to keep it. The equation holds at the
boundary too, which makes the normal derivative zero. Only along a side on which a Dirichlet
condition holds u is it left out. That side is hinged: q is free there.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._algebra.block_sum import Term as Product
from dolfinx_nsn._algebra.problems import Bending
from dolfinx_nsn._algebra.rounding import NOISE
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.pointwise import Pointwise
from dolfinx_nsn._energy.regions import Regions
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.assembly import lumped_mass_matrix, stiffness_matrix
from dolfinx_nsn._spaces.boundary import Boundary
from dolfinx_nsn._spaces.layout import Fields, is_cellwise
from dolfinx_nsn._spaces.nodal import VERTEX_RULE
from dolfinx_nsn._symbolic.constraints import Weak, Written
from dolfinx_nsn._symbolic.measures import VERTEX
from dolfinx_nsn._symbolic.nodes import Variable
from dolfinx_nsn._symbolic.polynomials import degree_in
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.terms import Term, as_written, has_gradient, read_energy
from dolfinx_nsn._symbolic.translation import component_of

# A corner may be this much wider than its limit, so that twelve facets pass for a round hole.
_ROUND = 1.17
_NEWTON_STEPS = 30


class Laplacian(fem.Function):
    """Stands for div(grad(u)) of one component. A `Reader` knows it by `laplacian_of`."""

    def __init__(self, u: fem.Function, component: int) -> None:
        self.laplacian_of, self._operand = (u, component), component_of(u, Variable(0, component))
        space = fem.functionspace(u.function_space.mesh, ("Lagrange", 1))
        super().__init__(space, name=f"div(grad({show(self._operand, [u])}))")

    def equation(self) -> Weak:
        """The one that defines it."""
        v = ufl.TestFunction(self.function_space)
        flux = ufl.dot(ufl.grad(self._operand), ufl.grad(v))
        return Weak(Written(self, ()), self * v * ufl.dx(metadata=VERTEX_RULE) + flux * ufl.dx, 0)


def laplacians_in(energy: ufl.Form, unknowns: Sequence[fem.Function]) -> list[Laplacian]:
    """One for each component of the unknowns whose Laplacian an energy holds."""

    def nested(form: ufl.Form) -> set[ufl.Coefficient]:
        outer = (item.ufl_operands[0] for item in extract_type(form, ufl.classes.Derivative))
        inner = (item for part in outer for item in extract_type(part, ufl.classes.Derivative))
        return {function for item in inner for function in extract_type(item, ufl.Coefficient)}

    held = nested(energy) & set(unknowns) and nested(expand_derivatives(energy))
    found = [
        Laplacian(u, component)
        for u in unknowns
        if u in held and not is_cellwise(u.function_space)
        for component in range(u.function_space.dofmap.bs)
    ]
    terms = read_energy(energy, [*unknowns, *found]) if found else []
    used = {variable.field for term in terms for variable in term.core.variables}
    return [q for field, q in enumerate(found, len(unknowns)) if field in used]


class Laplacians:
    """Those of a model, which are its last unknowns and have its last equations. Collective.

    Args:
        fields: The model's unknowns side by side.
        unknowns: Their functions.
        terms: The terms of the energy.
        fixed: The unknowns that Dirichlet conditions hold.

    Attributes:
        count: How many there are.
        slots: That of each in a vector.
        operands: That of the component whose Laplacian it is.
        terms: The terms, with those lumped that hold any of them and no gradient.
        hinged: For each, the nodes at which its equation is left out.
    """

    def __init__(
        self, fields: Fields, unknowns: Sequence[fem.Function], terms: list[Term], fixed: Mask
    ) -> None:
        self._layout = fields.layout
        own = {Variable(k, 0): q for k, q in enumerate(unknowns) if isinstance(q, Laplacian)}
        self.count, self._names = len(own), [q.name for q in own.values()]
        numbers = {u: field for field, u in enumerate(unknowns)}
        self.operands = [
            fields.slot(numbers[q.laplacian_of[0]], q.laplacian_of[1]) for q in own.values()
        ]
        self.slots = [fields.slot(variable.field, 0) for variable in own]

        def is_nodal(term: Term) -> bool:
            return not (term.core.variables.isdisjoint(own) or has_gradient(term.core))

        self.terms = [term._replace(rule=VERTEX) if is_nodal(term) else term for term in terms]
        for variable, q in own.items():
            _check_terms([term for term in terms if variable in term.core.variables], variable, q)
        self._density = Pointwise(Lumping(Regions(fields)), list(filter(is_nodal, self.terms)))
        boundary, nodes = Boundary(self._layout), self._layout.nodes
        diagonal = self._layout.graph.diagonal_of(stiffness_matrix(self._layout))
        volumes = self._layout.volumes[:, None]
        least = (np.pi / self._layout.diameter) ** 2
        self.bending = Bending(self.slots, self.operands, 2 * diagonal / volumes, least)
        self._totals = nodes.sum([part[: nodes.owned].sum() for part in (volumes, diagonal)])
        self.hinged = np.column_stack(
            [
                self._hinges(boundary, fixed[:, slot], name)
                for slot, name in zip(self.operands, self._names, strict=True)
            ]
        )
        self.has_hinges = bool(self._layout.nodes.max(self.hinged.any()))

    def _hinges(self, boundary: Boundary, fixed: Mask, name: str) -> Mask:
        """Beside a wide corner, the two equations of second order solve another problem."""
        is_held, nodes = fixed[boundary.nodes].all(axis=1), self._layout.nodes
        corners = boundary.corners(is_held)
        is_junction = corners.marks[:, 0] != corners.marks[:, 1]
        for k in np.flatnonzero(corners.angles > _ROUND * np.pi / (1 + is_junction))[:1]:
            point = ", ".join(f"{x:.6g}" for x in corners.points[k])
            place = f"at x = ({point}), in an angle of {np.degrees(corners.angles[k]):.0f} degrees"
            raise ModelError(
                f"A Dirichlet condition ends {place}. The mixed form of {name} would be wrong "
                "there. Hold whole sides, up to corners of at most 90 degrees."
                if is_junction[k]
                else f"The boundary turns inward {place}. The mixed form of {name} would be wrong "
                "there. Round the corner off, with facets that turn by at most 30 degrees."
            )
        hinged = np.zeros(nodes.size, bool)
        hinged[boundary.nodes[is_held]] = True
        nodes.accumulate(hinged, np.logical_or)
        nodes.update(hinged)
        return hinged

    def refresh(self) -> None:
        """Follow changes in the data."""
        self._density.refresh()

    def check(self, u: Floats) -> None:
        """Refuse an energy that is concave in one of them at these values, or flat everywhere."""
        nodes, curvatures = self._layout.nodes, self._derivatives(u)[1]
        is_flat = nodes.max(curvatures.max(axis=0, initial=0.0)) == 0
        self._layout.refuse_where(
            (curvatures < 0) | is_flat,
            lambda at, place: (
                f"The energy is not strictly convex in {self._names[at[1]]} {place}, so the "
                "problem is ill-posed. Give its square a positive factor, or leave it out."
            ),
        )

    def _derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """The first and the second of the lumped terms in each of them, with zero ghosts."""
        gradient, hessian = self._density.expand(u)
        return gradient[:, self.slots], hessian[:, self.slots, self.slots]

    def fill_in(self, u: Floats, *, is_change: bool = False) -> None:
        """Set their slots of a vector, whose ghosts are current, from the others."""
        layout, stiffness = self._layout, stiffness_matrix(self._layout)
        for slot, operand, hinged in zip(self.slots, self.operands, self.hinged.T, strict=True):
            flux = layout.graph.multiply(stiffness, np.ascontiguousarray(u[:, [operand]]))[:, 0]
            u[:, slot] = np.where(hinged, 0.0, -flux / layout.volumes)
        for _ in range(_NEWTON_STEPS if self.has_hinges and not is_change else 0):
            slopes, curvatures = self._derivatives(u)
            u[:, self.slots] -= (
                step := slopes / np.where(self.hinged & (curvatures > 0), curvatures, np.inf)
            )
            moved, size = (np.abs(part).max(initial=0.0) for part in (step, u[:, self.slots]))
            if not layout.nodes.max(moved > NOISE * size):
                break
        layout.nodes.update(u)

    def multipliers(self, u: Floats) -> Floats:
        """Those that balance the lumped terms at a vector, as a start for Newton's method."""
        found = (
            np.nan_to_num(self._derivatives(u)[0] / self._layout.volumes[:, None]) * ~self.hinged
        )
        self._layout.nodes.update(found := np.ascontiguousarray(found))
        return found

    def products(self, width: int) -> list[Product]:
        """What their equations add to a symmetric matrix whose last slots are the multipliers."""
        (mass, stiffness), duals = np.zeros((2, width, width)), np.arange(-self.count, 0)
        mass[self.slots, duals] = stiffness[self.operands, duals] = -1.0
        return [
            (lumped_mass_matrix(self._layout), mass + mass.T),
            (stiffness_matrix(self._layout), stiffness + stiffness.T),
        ]

    def shift(self, terms: Sequence[Product], nodal: Floats) -> Floats:
        """Nodal blocks that make a step's Jacobian fit for a cycle.

        A wave with k^2 = x has the stiffness a x^2 + b x + c + 1 / (tau mobility x). Sweeps diverge
        on the level whose cells are as large as the wave for which that is least, unless b and c
        are large enough. So the cycle raises them, much as Praetorius and Voigt's preconditioner
        does (2015), and GMRES makes up for it.
        """
        layout, result, n = self._layout, np.zeros_like(nodal), nodal.shape[1]
        blocks, volumes = {id(scalars): block for scalars, block in terms}, layout.volumes
        mass, stiffness = (blocks[id(m)] for m in (layout.lumped_mass, layout.stiffness))
        # Data that vary count with their mean.
        for scalars, block in terms:
            if scalars is not layout.lumped_mass and scalars is not layout.stiffness:
                sums = scalars[: layout.graph.owned_entries].sum()
                own = scalars[layout.graph.diagonal[: layout.nodes.owned]].sum() - sums
                sums, own = layout.nodes.sum([sums, own]) / self._totals
                mass, stiffness = mass + sums * block, stiffness + max(own, 0.0) * block
        for u, q in zip(self.operands, self.slots, strict=True):
            a, c = (mass[k, k] * volumes + nodal[:, k, k] for k in (q, u))
            b = (stiffness[u, u] - 2 * mass[u, q]) * volumes - 2 * nodal[:, u, q]
            flux = -np.diag(stiffness)[n:] @ (mass[u, n:] != 0)
            x = np.cbrt(volumes / (flux * a)) if flux else 0.0
            result[:, u, q] = result[:, q, u] = np.minimum(b - a * x, 0.0) / 2
            result[:, u, u] = np.maximum(a * x**2 - c, 0.0)
        result[layout.nodes.owned :] = 0.0
        return result


def _check_terms(terms: list[Term], variable: Variable, q: Laplacian) -> None:
    if outside := [term for term in terms if term.domain.kind != "cell"]:
        raise ModelError(
            f"{as_written(outside)} has {q.name} on the boundary, where it has no value. For a "
            "moment m on a held side, subtract an extension of m from it within the square."
        )
    if all(has_gradient(t.core) or degree_in(t.core, {variable}) < 2 for t in terms):
        raise ModelError(
            f"{q.name} is in {as_written(terms)} only, and needs a convex term without gradients, "
            "such as its square. Or integrate by parts: -v*div(grad(u)) is dot(grad(v), grad(u))."
        )
