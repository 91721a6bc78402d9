"""What an integral runs over, and by which quadrature rule."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import compute_form_data, extract_elements

from dolfinx_nsn._symbolic.printing import measure_name


@dataclass(frozen=True)
class Domain:
    """The cells or the boundary facets, all of them or those with one tag."""

    kind: str
    subdomain: int | str = "everywhere"
    tags: Any = field(default=None, compare=False)
    tags_id: int = 0

    @property
    def host(self) -> "Domain":
        """What is integrated over: tagged cells become a mask on an integral over all cells."""
        return CELLS if self.kind == "cell" else self

    def __str__(self) -> str:
        return measure_name(self.kind, self.subdomain)


@dataclass(frozen=True)
class Quadrature:
    """A quadrature rule as FFCx names it. Only a "custom" one lists its points and weights."""

    degree: int
    scheme: str = "default"
    points: tuple[tuple[float, ...], ...] = ()
    weights: tuple[float, ...] = ()

    @property
    def metadata(self) -> dict[str, Any]:
        """The rule as a measure takes it."""
        if self.scheme == "custom":
            return {
                "quadrature_rule": "custom",
                "quadrature_points": np.array(self.points),
                "quadrature_weights": np.array(self.weights),
            }
        named = {} if self.scheme == "default" else {"quadrature_rule": self.scheme}
        return named | {"quadrature_degree": self.degree}

    @property
    def is_reduced(self) -> bool:
        """Whether it may have too few points to tell a P1 or Q1 function from zero."""
        if self.scheme == "custom":
            return len(self.points) <= len(self.points[0])
        return self.degree < 2 and self.scheme not in ("vertex", "GLL")


CELLS = Domain("cell")
VERTEX = Quadrature(1, "vertex")


def stated_rule(integral: ufl.Integral, form: ufl.Form) -> Quadrature | None:
    """The rule that an integral's measure or its quadrature elements state, as FFCx reads it."""
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            return _custom(*element.custom_quadrature())
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    degree = metadata.get("quadrature_degree", -1)
    if scheme == "vertex":
        return VERTEX
    if scheme == "custom":
        return _custom(metadata["quadrature_points"], metadata["quadrature_weights"])
    if degree >= 0:
        return Quadrature(int(degree), scheme)
    return None if scheme == "default" else Quadrature(_estimated_degree(integral, form), scheme)


def _custom(points: Any, weights: Any) -> Quadrature:
    rows = np.asarray(points, float).reshape(len(weights), -1).tolist()
    return Quadrature(0, "custom", tuple(map(tuple, rows)), tuple(map(float, weights)))


def _estimated_degree(integral: ufl.Integral, form: ufl.Form) -> int:
    """The degree that FFCx picks for the integrals that share this one's measure."""

    def measure(item: ufl.Integral) -> tuple[Any, ...]:
        return item.integral_type(), item.subdomain_id(), str(item.metadata())

    alike = ufl.Form([other for other in form.integrals() if measure(other) == measure(integral)])
    data = compute_form_data(alike, do_apply_integral_scaling=True)
    return int(np.max(data.integral_data[0].integrals[0].metadata()["estimated_polynomial_degree"]))
