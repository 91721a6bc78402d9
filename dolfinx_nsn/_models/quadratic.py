"""The terms of degree at most 2, and their splitting into a convex and a concave part."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._errors import refuse_if
from dolfinx_nsn._models.regions import CELLS, Functional, Parameters, Regions
from dolfinx_nsn._spaces.assembly import MatrixForm, VectorForm
from dolfinx_nsn._symbolic.calculus import Values, collect
from dolfinx_nsn._symbolic.nodes import ZERO, Node, Variable, if_less, leaf, mul, number
from dolfinx_nsn._symbolic.terms import Domain, Term, show_terms
from dolfinx_nsn._symbolic.translation import balanced_sum, component_of

type Entries = dict[tuple[Variable, ...], Node]
type Rule = tuple[Domain, Any]


def weak_forms(
    regions: Regions, rule: Rule, integrands: dict[tuple[Variable, ...], Any]
) -> dict[tuple[int, ...], ufl.Form | None]:
    """For each tuple of fields, the integral of some factors times their arguments."""
    blocks: dict[tuple[int, ...], list[Any]] = {}
    for key, term in integrands.items():
        for position, variable in enumerate(key):
            argument = ufl.Argument(regions.fields.spaces[variable.field], position)
            term = term * component_of(argument, variable)
        blocks.setdefault(tuple(v.field for v in key), []).append(term)
    return {key: regions.integral(balanced_sum(terms), *rule) for key, terms in blocks.items()}


class TensorForms:
    """Integrals of entries times test and trial functions, ready to assemble.

    Args:
        regions: The regions.
        groups: For each domain and quadrature rule, entries with `rank` variables as their keys.
        rank: 0 for a number, 1 for a vector and 2 for a matrix.
        parameters: The owner of the slots in the entries, if they have been given slots.
        meaning: The UFL expression of each variable in the entries.
    """

    def __init__(
        self, regions: Regions, groups: dict[Rule, Entries], rank: int,
        parameters: Parameters | None = None, meaning: Any = None,
    ) -> None:  # fmt: skip
        self._fields = fields = regions.fields
        self._rank, self._forms = rank, list[Any]()
        self._parameters = [parameters] if parameters else []
        spaces = range(len(fields.spaces))
        for (host, rule), entries in groups.items():
            if not entries:
                continue
            keys = sorted(entries)
            nodes = [entries[key] for key in keys]
            if parameters is None:
                self._parameters.append(Parameters(regions.layout))
                nodes = [self._parameters[-1].coefficient(node) for node in nodes]
            integrands = dict(zip(keys, self._parameters[-1].to_ufl(nodes, meaning), strict=True))
            forms = weak_forms(regions, (host, rule), integrands)
            if rank == 0:
                self._forms.append(Functional(regions.layout, [forms[()]]))
            elif rank == 1:
                self._forms.append(VectorForm(fields, [forms.get((i,)) for i in spaces]))
            else:
                table = [[forms.get((i, j)) for j in spaces] for i in spaces]
                self._forms.append(MatrixForm(fields, fields, table))

    def update(self) -> None:
        """Take over the current values of the Constants."""
        for parameters in self._parameters:
            parameters.update()

    def assemble(self) -> Any:
        """A new number, vector or matrix."""
        if not self._forms:
            width, graph = self._fields.width, self._fields.layout.graph
            return (
                graph.zeros(width, width)
                if self._rank == 2
                else self._fields.zeros()
                if self._rank
                else 0.0
            )
        result = self._forms[0].assemble()
        for form in self._forms[1:]:
            result += form.assemble()
        return result


class Assembled:
    """Forms that are assembled again when their data have changed."""

    value: Any

    def __init__(self, regions: Regions, groups: dict[Rule, Entries], rank: int) -> None:
        self._forms = TensorForms(regions, groups, rank)
        self.watch = regions.watch([node for group in groups.values() for node in group.values()])

    def assemble(self) -> bool:
        """Rebuild `value`, and tell whether it is finite on this rank."""
        self._forms.update()
        with np.errstate(invalid="ignore"):
            self.value = self._forms.assemble()
            return bool(np.isfinite(np.sum(self.value)))


class Splitting:
    """The negative semidefinite part of the pointwise Hessian on one domain.

    Args:
        regions: The regions.
        host: The domain.
        hessian: The entries of the Hessian.
        among: The variables whose entries are split.
        plane: Whether only directions whose components sum to zero count.
    """

    def __init__(
        self,
        regions: Regions,
        host: Domain,
        hessian: Entries,
        among: Collection[Variable],
        plane: bool,
    ) -> None:
        self._regions, self._host, self._plane = regions, host, plane
        self._source = {key: node for key, node in hessian.items() if set(key) <= set(among)}
        self._size, self._store = len(among), None
        self.concave: Entries = {}
        nodes, mesh = list(self._source.values()), regions.layout.mesh
        # A multiple of the identity splits in the same way on the plane.
        isotropic = len(nodes) == len(among) and len(set(nodes)) == 1
        if all(a == b for a, b in self._source) and (isotropic or not plane or not nodes):
            parts = [(key, if_less(c, ZERO, c, ZERO)) for key, c in self._source.items()]
            self.concave = collect(parts)
            return
        shape = (self._size,) * 2
        if all(node.uniform for node in nodes):
            op, self._store = "constant", fem.Constant(mesh, np.zeros(shape))
        elif host == CELLS:
            op, self._store = "field", fem.Function(fem.functionspace(mesh, ("DG", 1, shape)))
        else:
            return
        for a in among:
            for b in among:
                index = tuple(sorted((a.component, b.component)))
                self.concave[a, b] = leaf(op, (self._store, index), (id(self._store), 0, index))

    def update(self) -> float:
        """Split the current data. Returns minus the lowest eigenvalue on this rank, or zero."""
        if not self.concave:
            return 0.0
        nodes = list(self._source.values())
        if self._store is None:
            table = self._regions.sample(self._host, nodes)
            return -float(table.min(where=np.isfinite(table), initial=0.0))
        uniform = isinstance(self._store, fem.Constant)
        columns = map(Values(), nodes) if uniform else self._regions.corners.evaluate(nodes)
        count, n = 1 if uniform else np.prod(self._regions.corners.shape), self._size
        matrices = np.zeros((count, n, n))
        for (a, b), column in zip(self._source, columns, strict=True):
            matrices[:, a.component, b.component] = np.nan_to_num(column, posinf=0, neginf=0)
        normal = np.full((n, n), 1 / n if self._plane else 0.0)
        values, vectors = np.linalg.eigh((np.eye(n) - normal) @ matrices @ (np.eye(n) - normal))
        noise = 1e-14 * np.abs(matrices).max(axis=(1, 2))[:, None]
        values = np.where(values < -noise, values, 0.0)
        concave = (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
        # Constant on the plane, this keeps the implicit part from being negative across it.
        concave += np.minimum(matrices.sum(axis=(1, 2)) / n, 0.0)[:, None, None] * normal
        if uniform:
            self._store.value[:] = concave[0]
        else:
            dofs = self._store.function_space.dofmap.list[: self._regions.layout.owned_cells]
            self._store.x.array.reshape(-1, n, n)[dofs.ravel()] = concave
        return -float(values.min(initial=0.0))


class QuadraticPart:
    """u' total u / 2 + linear' u + constant.

    Args:
        regions: The regions.
        terms: Terms whose cores are monomials of degree at most 2.
        unknowns: The unknowns, for messages.
        among: The variables whose pointwise concave part is found.
        plane: Whether the components sum to a constant.

    Attributes:
        entries: The derivatives of order 0, 1 and 2 at zero of the density.
        concave_entries: The concave part of the last.
        concavity: Minus the lowest eigenvalue of that part in the cells.
    """

    def __init__(
        self, regions: Regions, terms: Sequence[Term], unknowns: Sequence[Any],
        among: Collection[Variable], plane: bool,
    ) -> None:  # fmt: skip
        self._regions, self._terms, self._unknowns = regions, terms, unknowns
        items: list[dict[Rule, list[Any]]] = [{}, {}, {}]
        for term in terms:
            key, factor = (
                tuple(sorted(term.core.variables)),
                regions.masked(term.domain, term.factor),
            )
            group = items[int(term.core.degree)].setdefault(
                (regions.host(term.domain), term.rule), []
            )
            if len(key) < term.core.degree:
                group.append((key * 2, mul(number(2), factor)))
            else:
                group += [(order, factor) for order in {key: 0, key[::-1]: 0}]
        self.entries = [{rule: collect(group) for rule, group in rank.items()} for rank in items]
        self._splittings = {
            rule: Splitting(regions, rule[0], hessian, among, plane)
            for rule, hessian in self.entries[2].items()
        }
        self.concave_entries = {rule: s.concave for rule, s in self._splittings.items()}
        self.constant, self.linear, self.total = (
            Assembled(regions, groups, rank) for rank, groups in enumerate(self.entries)
        )
        self.concavity, self.is_split = 0.0, False

    def refresh(self, force: bool) -> tuple[bool, bool]:
        """Reassemble what has changed. Returns whether the matrix did, and the vector."""
        changed = []
        for degree, part in enumerate((self.constant, self.linear, self.total)):
            changed.append(force or part.watch.changed())
            if changed[-1]:
                terms = [term for term in self._terms if term.core.degree == degree]
                refuse_if(
                    self._regions.layout.comm,
                    None if part.assemble() else not_finite(terms, self._unknowns),
                )
                part.watch.accept()
        if changed[2]:
            depths = {rule: splitting.update() for rule, splitting in self._splittings.items()}
            cells = sum(depth for (host, _), depth in depths.items() if host == CELLS)
            found = self._regions.layout.nodes.max([cells, sum(depths.values())])
            self.concavity, self.is_split = float(found[0]), bool(found[1] > 0)
        return changed[2], changed[1]

    def lumped_diagonal(self, groups: dict[Rule, Entries], variable: Variable) -> Floats:
        """The lumped weights of one diagonal entry."""
        result = self._regions.layout.nodes.zeros()
        for (host, _), entries in groups.items():
            if (variable, variable) in entries:
                result += self._regions.weights(variable.field, host, entries[variable, variable])
        return result


def not_finite(terms: Sequence[Term], unknowns: Sequence[Any]) -> str:
    """The message for terms that assemble to NaN or inf."""
    return (
        f"The data in {show_terms(terms, unknowns)} are NaN or infinite. Check the Constants and "
        "Functions in these terms, and that nothing is divided by zero."
    )
