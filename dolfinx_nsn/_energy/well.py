"""The lumped potential of one component."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats, Mask
from dolfinx_nsn._energy.lumping import Lumping, distinct_rows
from dolfinx_nsn._energy.profile import Profile, ShapeError, positive_range, quartic_concavity
from dolfinx_nsn._energy.reading import Concavity, Reading, raise_first
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._spaces.nodal import is_continuous
from dolfinx_nsn._symbolic import wells
from dolfinx_nsn._symbolic.calculus import Slots
from dolfinx_nsn._symbolic.division import ratio_of_sums
from dolfinx_nsn._symbolic.measures import CELLS, Domain
from dolfinx_nsn._symbolic.nodes import (
    MINUS_ONE,
    ONE,
    ZERO,
    Node,
    add,
    call,
    factors,
    leaves,
    mul,
    separate,
    summands,
)
from dolfinx_nsn._symbolic.polynomials import collect
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.terms import Term, as_written
from dolfinx_nsn._symbolic.translation import component_of

_SQUARE = mul(wells.X, wells.X)
# Up to this many distinct sets of data are sampled without looking for a cheaper argument.
_FEW_ROWS = 16
_FAULTS = {
    "empty": "is defined for no value of the unknown: the arguments of its logarithms and roots "
    "are never all positive. Check their signs.",
    "undefined": "is not defined at {}, where the argument of a logarithm or root is "
    "negative. That argument cannot be read as bounds, so state bounds that keep it positive.",
    "discontinuous": "is discontinuous at {}. Make its branches meet there.",
    "not finite": "has data that are NaN or infinite, or a logarithm whose argument no longer "
    "changes sign. Check its Constants and Functions.",
}
_CONCAVITIES = {
    "concave kink": "is not convex: it has a concave kink or a pole at {}, which no "
    "stated bound excludes.",
    "unbounded": "is not convex, and no quadratic makes it so: its second derivative falls "
    "without limit towards {}, which no stated bound excludes.",
}


class _Base(NamedTuple):
    """A function in the potential, written with slots, and the column of its weight."""

    shape: Node
    column: int
    sign: float


class _Limit(NamedTuple):
    """A restriction written with slots, the term that it is from, and its `sign_factors`."""

    argument: Node
    exponent: Node | None
    term: Term
    polynomials: list[Node] | None


class WellData(NamedTuple):
    """A well on the owned nodes. The shift is included in the kernels' `constants`."""

    constants: Floats
    active: Mask
    lower: Floats
    upper: Floats
    kinks: Floats
    poles: Floats
    shift: Floats
    offset: float


class Well:
    """A sum of lumped weights times functions of one component.

    Attributes:
        profile: The sum as a function of slots, of which the kernels take the first `columns`.
        square: The column with the weight of u^2.
    """

    def __init__(self, lumping: Lumping, terms: Sequence[Term], reading: Reading) -> None:
        self._lumping, self._field = lumping, min(terms[0].core.variables).field
        self._terms, self._reading = terms, reading
        self._multiples: dict[Node, tuple[float, Node]] = {}
        self._slots = Slots(lambda node: not node.variables)
        self._weights: dict[int, tuple[tuple[Domain, Node], ...]] = {}
        cores = [wells.with_factored_roots(wells.in_one_variable(term.core)) for term in terms]
        parts = self._normal_form(cores)
        self._offset = parts.pop((ONE, None), [])
        parts.setdefault((_SQUARE, None), [])
        self._bases = [self._base(key[0], key[1], weight) for key, weight in parts.items()]
        self.square = next(base.column for base in self._bases if base.shape is _SQUARE)
        self.columns = len(self._slots.contents)
        self.profile = Profile(
            add(*map(self._weighted, self._bases)), self._breaks([b.shape for b in self._bases])
        )
        self._limits = [
            self._limit(restriction, core, term)
            for core, term in zip(cores, terms, strict=True)
            for restriction in wells.restrictions(core)
        ]
        free = [r for base in self._bases for r in wells.restrictions(base.shape)]
        self._conditional = [
            restriction.argument
            for restriction in wells.restrictions(self.profile.function, conditional=True)
            if restriction not in free
        ]
        self._profiles: dict[_Base, Profile] = {}

    def __str__(self) -> str:
        return as_written(self._terms)

    def _normal_form(self, cores: list[Node]) -> dict[Any, list[tuple[Domain, Node]]]:
        logarithms = wells.Logarithms()
        items = [
            ((shape, _context(shape, term), term.domain), mul(term.factor, coefficient))
            for core, term in zip(cores, self._terms, strict=True)
            for shape, coefficient in logarithms(core).items()
        ]
        parts: dict[Any, list[tuple[Domain, Node]]] = {}
        for (shape, context, domain), factor in collect(items).items():
            parts.setdefault((shape, context), []).append((domain, factor))
        return dict(sorted(parts.items(), key=lambda item: item[0][0].order))

    def _base(self, shape: Node, context: Any, weight: list[tuple[Domain, Node]]) -> _Base:
        # Weights that differ in sign only, as those of the two logarithms do, share a column.
        lead = factors(summands(weight[0][1])[0])[0] if weight else ONE
        flip = shape.degree == np.inf and lead.op == "number" and lead.payload < 0
        key = tuple((d, mul(MINUS_ONE, factor) if flip else factor) for d, factor in weight)
        column = self._slots.slot(ONE, key if shape.degree == np.inf else (shape,)).payload
        self._weights[column] = key
        return _Base(self._slots(shape, context), column, -1.0 if flip else 1.0)

    def _weighted(self, base: _Base) -> Node:
        weight = list(self._slots.contents.values())[base.column]
        term = mul(weight, base.shape, ONE if base.sign > 0 else MINUS_ONE)
        # Where the weight vanishes, the function need not be defined.
        return (
            term if base.shape.degree < np.inf else call("if", call("ne", weight, ZERO), term, ZERO)
        )

    def _breaks(self, shapes: list[Node]) -> list[Node]:
        found: list[Node] = []
        for shape in shapes:
            for switch in wells.switches(shape):
                if (polynomials := wells.sign_factors(switch)) is None:
                    raise ModelError(
                        f"The kinks of the potential {self} cannot be located. Write the arguments "
                        "of abs, max_value, min_value and conditional as polynomials of degree at "
                        "most 2 in the unknown, or as such functions of them."
                    )
                found += polynomials
            for argument in wells.singular_arguments(shape):
                found += wells.sign_factors(argument) or []
        return list(dict.fromkeys(found))

    def _limit(self, restriction: wells.Restriction, core: Node, term: Term) -> _Limit:
        context = _context(core, term)
        argument = self._slots(restriction.argument, context)
        exponent = restriction.exponent and self._slots.slot(restriction.exponent, context)
        return _Limit(argument, exponent, term, wells.sign_factors(argument))

    def evaluate(self, lower: Floats, upper: Floats, extra: Floats) -> WellData:
        """Assemble and analyse the well, given the stated bounds on the owned nodes. Collective.

        `extra` holds weights of u^2/2 to add before the well is made convex.
        """
        comm, owned = self._lumping.layout.comm, len(lower)
        table = np.zeros((owned, len(self._slots.contents)))
        for column, (node, context) in enumerate(self._slots.contents):
            if column in self._weights:
                table[:, column] = self._weight(self._weights[column])
            else:
                values = self._lumping.values(self._field, context or CELLS, node)
                table[:, column] = values[:owned]
        table[:, self.square] += extra / 2
        supports = np.zeros((owned, len(self._limits)), bool)
        for k, limit in enumerate(self._limits):
            supports[:, k] = self._support(limit, table)
        offset = float(self._weight(self._offset).sum())

        data, fault = None, None
        try:
            with np.errstate(all="ignore"):
                self._clean(table, supports, offset)
                data = self._analyse(table, supports, lower, upper)._replace(offset=offset)
        except ShapeError as error:
            fault = self._explain(*error.args)
        raise_first(comm, fault)
        assert data is not None
        return data

    def _explain(self, fault: str, where: float) -> ModelError:
        (variable,), unknowns = self._terms[0].core.variables, self._terms[0].sources[0].unknowns
        name = show(component_of(unknowns[variable.field], variable), unknowns)
        cause = (_FAULTS | _CONCAVITIES)[fault].format(f"{name} = {where:.6g}")
        text = f"The potential {self} {cause}"
        if fault in _FAULTS:
            return ModelError(text)
        return self._reading.not_convex(
            text, "Or take the concave terms from the old step with explicit=."
        )

    def _weight(self, parts: Sequence[tuple[Domain, Node]]) -> Floats:
        total = self._lumping.layout.nodes.zeros()
        with np.errstate(invalid="ignore"):
            for domain, factor in parts:
                scale, shared = self._multiple(factor)
                total += scale * self._lumping.weights(self._field, domain, shared)
        return total[: self._lumping.layout.nodes.owned]

    def _multiple(self, factor: Node) -> tuple[float, Node]:
        """A factor as a number times one that was met before, if possible.

        The coefficients of (1 - h) (u - a)^4 then vanish together where h is 1 up to rounding.
        """
        if factor not in self._multiples:
            ratios = (
                (ratio_of_sums(factor, known), known) for _, known in self._multiples.values()
            )
            found = ((ratio.payload, known) for ratio, known in ratios if ratio)
            self._multiples[factor] = next(found, (1.0, factor))
        return self._multiples[factor]

    def _support(self, limit: _Limit, table: Floats) -> Mask:
        domain, factor = limit.term.domain, limit.term.factor
        if domain.kind == "cell":
            # A temperature that is set to zero leaves the bounds in place.
            factor = separate(factor, lambda part: part.varying)[0]
        support = self._weight([(domain, factor)]) != 0
        # So does a factor that vanishes at a node but not around it, such as r on the axis.
        nearby = self._lumping.support(self._field, domain, factor)[: len(table)]
        support |= nearby & np.isfinite(table).all(axis=1)
        if limit.exponent is not None:
            with np.errstate(invalid="ignore"):
                support &= table[:, limit.exponent.payload] % 1 != 0
        return support

    def _clean(self, table: Floats, supports: Mask, offset: float) -> None:
        """Refuse data that are not finite, unless they are unused: those become zero."""
        broken = ~np.isfinite(table)
        if not broken.any() and np.isfinite(offset):
            return
        used = np.zeros_like(broken)
        used[:, list(self._weights)] = True
        users = [(base.shape, table[:, base.column] != 0) for base in self._bases]
        users += [(limit.argument, on) for limit, on in zip(self._limits, supports.T, strict=True)]
        for node, rows in users:
            used[:, [slot.payload for slot in leaves([node], "slot")]] |= rows[:, None]
        if (broken & used).any() or not np.isfinite(offset):
            raise ShapeError("not finite", np.nan)
        table[broken] = 0.0

    def _analyse(self, table: Floats, supports: Mask, lower: Floats, upper: Floats) -> WellData:
        weights = list(self._weights)
        scale = np.abs(table[:, weights]).max(axis=1)
        # Per unit weight, most nodes have the same function.
        unit = table.copy()
        unit[:, weights] /= np.where(scale > 0, scale, 1.0)[:, None]
        first, places = distinct_rows(np.column_stack([unit, supports, lower, upper]))
        unit, supports, lower, upper = unit[first], supports[first], lower[first], upper[first]

        limits = list(zip(self._limits, supports.T, strict=True))
        readable = [
            (r.argument, r.polynomials, on) for r, on in limits if r.polynomials is not None
        ]
        if readable:
            low, high = positive_range(readable, unit, lower, upper)
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        size = np.minimum(np.abs(lower), np.abs(upper))
        free = (scale[first] > 0) & ((upper - lower > 1e-11 * size) | (upper - lower == np.inf))
        rows = unit[free], lower[free], upper[free]
        others = [(r.argument, on[free]) for r, on in limits if r.polynomials is None]
        if others or self._conditional:
            self.profile.check_defined(others + [(a, None) for a in self._conditional], *rows)
        convex = self._reading.concavity is not Concavity.KEEP
        found = self.profile.kinks(*rows, convex=convex)
        kinks, poles = (np.full((len(unit), points.shape[1]), np.inf) for points in found)
        kinks[free], poles[free] = found
        shift = np.zeros(len(unit))
        if convex:
            shift[free] = self._concavity(*rows)

        shift = shift[places] * scale
        table[:, self.square] += shift / 2
        at_nodes = lower[places], upper[places], kinks[places], poles[places]
        return WellData(table[:, : self.columns], scale > 0, *at_nodes, shift, 0.0)

    def _concavity(self, table: Floats, lower: Floats, upper: Floats) -> Floats:
        """Minus the lowest curvature, sampled only where no cheaper argument settles it."""
        quartic = {
            int(b.shape.degree): table[:, b.column] for b in self._bases if b.shape.degree <= 4
        }
        others = [
            b for b in self._bases if b.shape.degree > 4 and self._profile(b).curvature != ZERO
        ]
        if not others:
            return quartic_concavity(quartic, lower, upper)
        doubtful = np.ones(len(table), bool)
        if len(table) > _FEW_ROWS:
            try:
                doubtful = quartic_concavity(quartic, lower, upper) > 0
                for base in others:
                    doubtful |= ~self._is_convex(base, table, lower, upper)
            except ShapeError:
                doubtful[:] = True
        result = np.zeros(len(table))
        result[doubtful] = self.profile.concavity(table[doubtful], lower[doubtful], upper[doubtful])
        return result

    def _profile(self, base: _Base) -> Profile:
        if base not in self._profiles:
            self._profiles[base] = Profile(self._weighted(base), self._breaks([base.shape]))
        return self._profiles[base]

    def _is_convex(self, base: _Base, table: Floats, lower: Floats, upper: Floats) -> Mask:
        """Where one of the functions is convex, which depends on the sign of its weight only."""
        own = np.zeros_like(table)
        columns = [slot.payload for slot in leaves([base.shape], "slot")]
        own[:, columns], own[:, base.column] = table[:, columns], np.sign(table[:, base.column])
        if (own[:, columns] == own[:1, columns]).all():
            on = own[:, base.column] != 0
            lower = np.where(on, lower.min(where=on, initial=np.inf), 0.0)
            upper = np.where(on, upper.max(where=on, initial=-np.inf), 1.0)
        first, places = distinct_rows(np.column_stack([own, lower, upper]))
        return self._profile(base).concavity(own[first], lower[first], upper[first])[places] == 0


def _context(node: Node, term: Term) -> Domain | None:
    """The domain over which the data in a node are averaged, if they jump."""
    return None if is_continuous(node) else term.domain
