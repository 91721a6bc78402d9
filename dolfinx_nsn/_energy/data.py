"""The Constants and Functions in an energy."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from dolfinx_nsn._errors import refuse_if
from dolfinx_nsn._spaces.nodal import functions_in
from dolfinx_nsn._symbolic.printing import show
from dolfinx_nsn._symbolic.terms import Term, as_written, data_of, nodes_in
from dolfinx_nsn._symbolic.translation import subexpressions


class Data:
    """The data of some terms. All calls are collective."""

    def __init__(self, terms: Sequence[Term], unknowns: Sequence[fem.Function]) -> None:
        self._terms, self._comm = terms, unknowns[0].function_space.mesh.comm
        nodes = nodes_in(terms)
        self._constants = [item for item in data_of(nodes) if isinstance(item, fem.Constant)]
        self._functions = functions_in(nodes)
        views = (
            f"The energy contains a Function that shares its values with the unknown, such as "
            f"{name}.sub(0), and would be taken for data. Write components as {name}[0]."
            for function in self._functions
            for unknown in unknowns
            if np.may_share_memory(function.x.array, unknown.x.array)
            for name in [show(unknown, unknowns)]
        )
        refuse_if(self._comm, next(views, None))

    def refresh(self) -> None:
        """Update the ghosts, and refuse NaN, which conditions, minima and maxima would hide."""
        for function in self._functions:
            function.x.scatter_forward()
        arrays = [(f, f.x.array) for f in self._functions] + [(c, c.value) for c in self._constants]
        broken = {id(item) for item, values in arrays if np.isnan(values).any()}
        terms = [
            term
            for term in (self._terms if broken else [])
            if broken & set(map(id, subexpressions(*data_of(nodes_in([term])))))
        ]
        refuse_if(self._comm, not_finite(terms) if terms else None)


def not_finite(terms: Sequence[Term]) -> str:
    """The message for terms whose data are NaN or inf."""
    return (
        f"The data in {as_written(terms)} are NaN or infinite. Check the Constants and "
        "Functions in these terms, and that nothing is divided by zero."
    )
