"""The minimisation over u for a given force, which every method here has at its core."""

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Indices, Mask, block
from dolfinx_nsn._algebra.graph import Graph
from dolfinx_nsn._algebra.problems import NodeShape, Objective
from dolfinx_nsn._options import Options
from dolfinx_nsn._solvers.monitor.norm import RelativeNorm
from dolfinx_nsn._solvers.primal import kernels
from dolfinx_nsn._solvers.primal.objective import nonsmooth_terms, project
from dolfinx_nsn._solvers.primal.penalty import Penalty
from dolfinx_nsn._solvers.primal.quadratic_model import NodalProblem, QuadraticModel
from dolfinx_nsn._solvers.primal.smoother import Smoother

# The share of a correction that is worth another visit of the smoother.
_NOTABLE = 1e-3


class PrimalProblem:
    """Minimise objective(u) + penalty(u) - force' u: its quadratic model, sweeps and projections.

    Args:
        graph: The graph.
        shape: The unknowns of a node.
        norm: Measures the changes.
        options: The settings.

    Attributes:
        terms: The objective's bounds and potential.
        nodal: The model with the force and the penalty in its load, and frozen unknowns fixed.
        penalty: May be set after `begin`.
        frozen: Unknowns that sweeps and corrections must not move. May be set after `begin`.
    """

    def __init__(
        self, graph: Graph, shape: NodeShape, norm: RelativeNorm, options: Options
    ) -> None:
        self.graph, self.nodes, self.norm = graph, graph.nodes, norm
        jacobi = options.smoother == "jacobi"
        self.model = QuadraticModel(graph, jacobi)
        self._smoother, self.block = Smoother(graph, shape, jacobi), block(shape.width)
        self.penalty: Penalty | None = None
        self.frozen: Mask | None = None

    def begin(self, objective: Objective, u: Floats) -> None:
        """Take up an objective, near the feasible point u."""
        self.objective, self.terms = objective, nonsmooth_terms(objective)
        self.penalty = self.frozen = None
        self.model.expand_at(objective, u)
        self._smoother.begin(self.terms)
        self.norm.reset(self.model.stiffness, self._suggested_solution)
        self.norm.observe(u)

    def apply_force(self, force: Floats | None, u: Floats) -> None:
        """Set the force, and hold the frozen unknowns at their values in u."""
        self._force, self._held = force, self.terms
        if self.frozen is not None:
            lower, upper = (np.where(self.frozen, u, bound) for bound in self.terms[:2])
            self._held = self.terms._replace(lower=lower, upper=upper)
        self.renew_load(u)

    def renew_load(self, u: Floats) -> None:
        """Follow the model, and the penalty, which is so soft that its gradient at u will do."""
        load = self.model.load if self._force is None else self.model.load + self._force
        if self.penalty:
            load = load - self.penalty.gradient(u)
        self.nodal = NodalProblem(self.model, self._held, load)

    def smooth(self, u: Floats, moved: float, *, everywhere: bool, once: bool = False) -> None:
        """Lower the model by nonlinear sweeps, in place, after a change of the size `moved`.

        Without `everywhere`, only the inactive unknowns may have changed since the last sweeps.
        """
        scales = self.norm.scales
        size, notable = float(scales.max()) or 1.0, _NOTABLE * moved * float(scales.min())
        self._smoother.smooth(self.nodal, u, size, notable, everywhere=everywhere, once=once)

    def free_rows(self) -> Indices:
        """The owned nodes at which the last sweeps left an unknown off its bounds."""
        return self._smoother.free_rows()

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether the optimality conditions are linear on each active set."""
        return self.model.is_exact and not len(self.terms.functions)

    def has_same_active_set(self, first: Floats, second: Floats) -> bool:
        """Whether two points are on the same bounds. Collective."""
        changes = ((first == bound) != (second == bound) for bound in self.terms[:2])
        return not self.nodes.max(any(change.any() for change in changes))

    def feasible_point(self, u: Floats) -> Floats:
        """The projection of u onto the feasible set, as a new vector."""
        u = u.copy()
        project(self.objective, u)
        return u

    def project(self, u: Floats, rows: Indices, step: float, direction: Floats) -> Floats:
        """The projection of u + step direction onto the feasible set, as a new vector."""
        result = u.copy()
        kernels.move(self.terms, rows, u, step, direction, False, result, self.block)
        self.nodes.update(result)
        return result

    def _suggested_solution(self) -> Floats:
        """The size of each unknown's own response to the load, within its bounds."""
        stiffness = self.model.stiffness
        response = self.objective.load / np.where(stiffness > 0, stiffness, np.inf)
        return np.clip(response, self.terms.lower, self.terms.upper)
