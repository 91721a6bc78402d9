"""The terms of degree at most 2."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.block_sum import BlockSum
from dolfinx_nsn._algebra.cache import Cache
from dolfinx_nsn._energy.data import not_finite
from dolfinx_nsn._energy.forms import Entries, TensorForms
from dolfinx_nsn._energy.kronecker import KroneckerForms
from dolfinx_nsn._energy.lumping import Lumping
from dolfinx_nsn._energy.regions import Measure, Regions
from dolfinx_nsn._energy.splitting import QuadraticSplitting
from dolfinx_nsn._energy.weight import VolumeElement
from dolfinx_nsn._errors import refuse_if
from dolfinx_nsn._symbolic.measures import CELLS
from dolfinx_nsn._symbolic.nodes import ONE, Node, Variable, mul, number
from dolfinx_nsn._symbolic.polynomials import collect
from dolfinx_nsn._symbolic.terms import Term


class Assembled:
    """A number, vector or `BlockSum` that is assembled again when its data have changed."""

    value: Any

    def __init__(self, regions: Regions, terms: Sequence[Term], degree: int) -> None:
        self._comm = regions.layout.comm
        self._terms = [term for term in terms if term.core.degree == degree]
        self.entries = _derivatives_at_zero(regions, self._terms)
        self._forms = (
            KroneckerForms(regions, self.entries)
            if degree == 2
            else TensorForms(regions, self.entries, degree)
        )
        self._watch = regions.watch([n for group in self.entries.values() for n in group.values()])
        self._value = Cache[Any]()

    def refresh(self) -> None:
        """Follow changes in the data."""
        self.value = self._value.get(self._assemble, self._watch.version())

    def _assemble(self) -> Any:
        with np.errstate(all="ignore"):
            value = self._forms.assemble()
            finite = (
                value.is_finite() if isinstance(value, BlockSum) else np.isfinite(np.sum(value))
            )
        refuse_if(self._comm, None if finite else not_finite(self._terms))
        return value


def _derivatives_at_zero(regions: Regions, monomials: Sequence[Term]) -> dict[Measure, Entries]:
    items: dict[Measure, list[tuple[tuple[Variable, ...], Node]]] = {}
    for term in monomials:
        key, factor = tuple(sorted(term.core.variables)), regions.masked(term.domain, term.factor)
        group = items.setdefault((term.domain.host, term.rule), [])
        if len(key) < term.core.degree:
            group.append((key * 2, mul(number(2), factor)))
        else:
            group += [(order, factor) for order in dict.fromkeys([key, key[::-1]])]
    return {measure: collect(group) for measure, group in items.items()}


class QuadraticPart:
    """u' total u / 2 + linear' u + constant.

    Args:
        lumping: The evaluator of data.
        terms: Terms whose cores are monomials of degree at most 2.
        among: The components among which the pointwise concave part is found.
        planes: The components of each unknown whose sum is fixed.
        volume: The volume element.

    Attributes:
        concave_entries: That concave part.
        concavity: Minus its lowest eigenvalue in the cells, per unit volume.
        is_split: Whether it is anywhere other than zero.
    """

    def __init__(
        self,
        lumping: Lumping,
        terms: Sequence[Term],
        among: Collection[Variable],
        planes: Sequence[Collection[Variable]],
        volume: VolumeElement,
    ) -> None:
        self._nodes = lumping.layout.nodes
        self.constant, self.linear, self.total = (
            Assembled(lumping.regions, terms, degree) for degree in range(3)
        )
        self._splittings = {
            (host, rule): QuadraticSplitting(
                lumping,
                host,
                {key: node for key, node in hessian.items() if all(v in among for v in key)},
                planes,
                volume.under(rule) if host == CELLS else ONE,
            )
            for (host, rule), hessian in self.total.entries.items()
        }
        self.concave_entries = {measure: s.concave for measure, s in self._splittings.items()}
        self.concavity, self.is_split, self._splitting = 0.0, False, Cache[None]()

    def refresh(self, volumes: Floats) -> None:
        """Follow changes in the data, and in the volumes of the nodes."""
        for part in (self.constant, self.linear, self.total):
            part.refresh()
        self._splitting.get(self._split, self.total.value, volumes)

    def _split(self) -> None:
        depths = {measure: part.update() for measure, part in self._splittings.items()}
        cells = sum(depth for (host, _), depth in depths.items() if host == CELLS)
        found = self._nodes.max([cells, sum(depths.values())])
        self.concavity, self.is_split = float(found[0]), bool(found[1] > 0)
