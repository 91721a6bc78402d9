"""Whether the density of the quadratic and smooth terms is convex, judged from samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._models.quadratic import Entries
from dolfinx_nsn._models.regions import Regions, distinct_rows
from dolfinx_nsn._models.smooth import derivatives, smallest_safe
from dolfinx_nsn._symbolic.calculus import Slots, Values
from dolfinx_nsn._symbolic.nodes import Node, Variable, leaf, leaves
from dolfinx_nsn._symbolic.terms import Domain, Sorted, Term, has_gradient, show_terms
from dolfinx_nsn._symbolic.wells import switches

_SAMPLES = 1440
_TOLERANCE = 1e-9
_CHUNK = 2_000_000

type Ranges = dict[Variable, tuple[float, float]]


class Verdict(NamedTuple):
    """What the samples on one rank showed.

    Attributes:
        fault: "concave", "undefined" or "kink", if something is wrong.
        point: The values of the variables at the fault, or else at the best conditioned Hessian.
        involved: The variables in the direction of negative curvature.
        quality: The reciprocal condition number there.
        ellipticity: The lowest eigenvalue of the Hessian with respect to the gradient.
    """

    fault: str | None = None
    point: dict[Variable, float] = {}  # noqa: RUF012
    involved: frozenset[Variable] = frozenset()
    quality: float = -np.inf
    ellipticity: float = np.inf

    @property
    def direction(self) -> dict[Variable, float]:
        """The gradient at `point`, scaled to unit length."""
        slopes = {variable: x for variable, x in self.point.items() if variable.axis >= 0}
        length = float(np.linalg.norm(list(slopes.values())))
        return {variable: x / length for variable, x in slopes.items()} if length else {}


class Density:
    """The energy density on one domain, without its nodal terms.

    Args:
        regions: The regions.
        host: The domain.
        quadratic: Hessians of quadratic terms, to be added up.
        smooth: The other terms.
        plane: Whether only directions whose components sum to zero count.
    """

    def __init__(
        self,
        regions: Regions,
        host: Domain,
        quadratic: Sequence[Entries],
        smooth: Node,
        plane: bool,
    ) -> None:
        self._regions, self.host, self._plane = regions, host, plane
        slots = Slots(lambda node: not node.variables)
        self._smooth = slots(smooth)
        self._slopes = list(derivatives(self._smooth, 1).values())
        self._entries = [
            (key, slots.slot(node)) for part in quadratic for key, node in part.items()
        ]
        self._entries += derivatives(self._smooth, 2).items()
        # Data in linear terms have no say.
        used = set(leaves([node for _, node in self._entries] + switches(self._smooth), "slot"))
        self._slots = list(slots.contents.values())
        self._data = [node for node, _ in slots.contents]
        self.data = [node for (node, _), slot in slots.contents.items() if slot in used]
        variables = {v for key, _ in self._entries for v in key} | smooth.variables
        width = regions.fields.width
        if plane:
            variables = {v._replace(component=c) for v in variables for c in range(width)}
        self._variables = sorted(variables, key=lambda v: (v.axis, v))
        self._gradient = np.array([v.axis >= 0 for v in self._variables], bool)
        self._basis, self._basis_gradient = np.eye(len(variables)), self._gradient
        if plane:
            tangents = scipy.linalg.null_space(np.ones((1, width)))
            self._basis = np.kron(np.eye(len(variables) // width), tangents)
            self._basis_gradient = np.repeat(self._gradient[::width], width - 1)

    def judge(self, ranges: Ranges) -> Verdict:
        """Sample the Hessian over this rank's data and the ranges of the values. Collective."""
        if not self._basis.size:
            return Verdict(ellipticity=0.0)
        columns = [*self._data, leaf("number", 0.0)]
        corners = len(self._variables) <= 4 or not self._gradient.all()
        table = self._regions.sample(self.host, columns, corners=corners)
        # Data may be singular at a vertex. Assembly finds what matters of that.
        table = table[np.isfinite(table).all(axis=1)]
        table = table[distinct_rows(table)[0]]
        with np.errstate(all="ignore"):
            if not self._smooth.variables:
                step = max(_CHUNK // len(self._variables) ** 2, 1)
                chunks = [table[start : start + step].T for start in range(0, len(table), step)]
                return self._worst([self._judge(rows, None) for rows in chunks])
            points = self._points(ranges)
            rows = table[_spread(table)]
            return self._worst(
                [self._kink(row, points) or self._judge(row, points) for row in rows]
            )

    def _worst(self, verdicts: list[Verdict]) -> Verdict:
        faults = [verdict for verdict in verdicts if verdict.fault]
        if faults or not verdicts:
            return faults[0] if faults else Verdict()
        best = max(verdicts, key=lambda verdict: verdict.quality)
        return best._replace(ellipticity=min(verdict.ellipticity for verdict in verdicts))

    def _values(self, data: Floats, points: Floats | None) -> Values:
        given = dict(zip(self._slots, data, strict=False))
        if points is not None:
            given |= {
                leaf("variable", v): x for v, x in zip(self._variables, points.T, strict=True)
            }
        return Values(given)

    def _named(self, point: Floats) -> dict[Variable, float]:
        return dict(zip(self._variables, map(float, point), strict=True))

    def _judge(self, data: Floats, points: Floats | None) -> Verdict:
        count, n = data.shape[1] if points is None else len(points), len(self._variables)
        values, index = self._values(data, points), {v: k for k, v in enumerate(self._variables)}
        hessian, size = np.zeros((2, count, n, n))
        for (a, b), node in self._entries:
            hessian[:, index[a], index[b]] += values(node)
            size[:, index[a], index[b]] += values.magnitude(node)
        where = np.zeros((count, n)) if points is None else points
        undefined = np.isnan(values(self._smooth)) & ~np.isfinite(hessian).all(axis=(1, 2))
        undefined |= np.isnan(values(self._smooth)) & (np.abs(where) < 1e2).all(axis=1)
        if undefined.any():
            return Verdict("undefined", self._named(where[np.argmax(undefined)]))
        # What is left is overflow, far from any solution.
        finite = np.isfinite(size).all(axis=(1, 2))
        hessian, size, where = hessian[finite], size[finite], where[finite]
        if not finite.any():
            return Verdict()
        if self._plane:
            hessian = self._basis.T @ hessian @ self._basis
            size = np.abs(self._basis.T) @ size @ np.abs(self._basis)
        scale = np.einsum("kaa->ka", size)
        scale = np.where(scale > 0, scale, size.max(axis=2))
        scale = 1 / np.sqrt(np.where(scale > 0, scale, 1.0))
        scaled = hessian * scale[:, :, None] * scale[:, None, :]
        lowest = self._eigenvalues(scaled)[:, 0]
        if lowest.min() < -_TOLERANCE:
            k = int(np.argmin(lowest))
            mode = np.abs(self._basis @ np.linalg.eigh(scaled[k])[1][:, 0])
            involved = frozenset(v for v, x in zip(self._variables, mode, strict=True) if x > 1e-3)
            return Verdict("concave", self._named(where[k]), involved)
        if not self._basis_gradient.any():
            return Verdict(ellipticity=0.0)
        spectrum = self._eigenvalues(hessian[:, self._basis_gradient][:, :, self._basis_gradient])
        quality = np.nan_to_num(spectrum[:, 0] / spectrum[:, -1]).round(9)
        k = int(np.argmax(quality))
        fields = self._regions.fields
        complete = self._gradient.sum() >= fields.width * fields.layout.mesh.topology.dim
        ellipticity = max(float(spectrum[:, 0].min()), 0.0) if complete else 0.0
        return Verdict(None, self._named(where[k]), frozenset(), float(quality[k]), ellipticity)

    def _eigenvalues(self, matrices: Floats) -> Floats:
        if not self._plane and all(a == b for (a, b), _ in self._entries):
            return np.sort(np.einsum("kaa->ka", matrices), axis=1)
        return np.linalg.eigvalsh(matrices)

    def _points(self, ranges: Ranges) -> Floats:
        """Gradients of all directions and many sizes, with values between the bounds."""
        random, count = np.random.default_rng(0), 2 * _SAMPLES
        points = random.standard_normal((count, len(self._variables)))
        if self._plane:
            points = points @ self._basis @ self._basis.T
        slopes = points[:, self._gradient]
        steps = np.arange(count) + 0.37
        if slopes.shape[1] == 2 and not self._plane:
            slopes = np.column_stack([f(2 * np.pi * steps / count) for f in (np.cos, np.sin)])
        elif slopes.shape[1] == 3 and not self._plane:
            z, angle = 1 - 2 * steps / count, np.pi * (3 - np.sqrt(5)) * steps
            slopes = np.column_stack(
                [np.sqrt(1 - z * z) * f(angle) for f in (np.cos, np.sin)] + [z]
            )
        sizes = 10 ** random.uniform(-3, 5, (count, 1)) / self._regions.layout.diameter
        points[:, self._gradient] = sizes * slopes / np.linalg.norm(slopes, axis=1, keepdims=True)

        values = [k for k, v in enumerate(self._variables) if v.axis < 0]
        reach = 10 ** random.uniform(-4, 4, count)
        low, high = np.array([ranges[self._variables[k]] for k in values]).reshape(-1, 2).T
        for k, a, b in zip(values, low, high, strict=True):
            x = reach * points[:, k]
            if np.isfinite(b - a):
                points[:, k] = random.uniform(a, b, count)
            else:
                points[:, k] = a + abs(x) if a > -np.inf else b - abs(x) if b < np.inf else x
        if self._plane and values and np.isinf(low).all():
            points[:, values] += (1 - points[:, values].sum(axis=1, keepdims=True)) / len(values)
        elif self._plane and values and -np.inf < low.sum() < 1:
            points[:, values] = low + (1 - low.sum()) * random.dirichlet(np.ones(len(low)), count)
        return points

    def _kink(self, data: Floats, points: Floats) -> Verdict | None:
        """Look for a jump of the first derivatives at zero, and where a branch changes."""
        some = points[:: len(points) // 48]

        def jump(a: Floats, b: Floats) -> tuple[Floats, Floats]:
            left, right = self._values(data, a), self._values(data, b)
            jumps = [abs(left(s) - right(s)) + np.zeros(len(a)) for s in self._slopes]
            sizes = [
                left.magnitude(s) + right.magnitude(s) + np.zeros(len(a)) for s in self._slopes
            ]
            return np.array(jumps), np.array(sizes)

        def kinked(centre: Floats, step: Floats, small: float) -> Verdict | None:
            near, size = jump(centre + small * step, centre - small * step)
            far, _ = jump(centre + 1e3 * small * step, centre - 1e3 * small * step)
            found = ((near > 0.9 * far) & (near > 1e-6 * size)).any(axis=0)
            return Verdict("kink", self._named(centre[np.argmax(found)])) if found.any() else None

        tiny = max(1e-30, smallest_safe(self._slopes))
        for vanishing in (self._gradient, ~self._gradient):
            step = some * vanishing
            step /= np.linalg.norm(step, axis=1, keepdims=True)
            if vanishing.any() and (verdict := kinked(some * ~vanishing, step, tiny)):
                return verdict
        for switch in switches(self._smooth):
            sign = self._values(data, points)(switch) > 0
            pairs = min(sign.sum(), (~sign).sum(), 16)
            a, b = points[sign][:pairs], points[~sign][:pairs]
            for _ in range(80 if pairs else 0):
                middle = (a + b) / 2
                above = (self._values(data, middle)(switch) > 0)[:, None]
                a, b = np.where(above, middle, a), np.where(above, b, middle)
            step = np.abs(a).max(axis=1, keepdims=True) * np.cos(1.0 + np.arange(a.shape[1]))
            if pairs and (verdict := kinked(a, step, 1e-11)):
                return verdict
        return None


def _spread(table: Floats) -> Any:
    """A few rows: those with the extremes of each column, and some in between."""
    if len(table) <= 12:
        return np.arange(len(table))
    between = np.linspace(0, len(table) - 1, 8).astype(int)
    return np.unique(np.concatenate([table.argmin(axis=0), table.argmax(axis=0), between]))


def explain(
    verdict: Verdict, host: Domain, energy: Sorted, unknowns: Sequence[Any], split: bool
) -> str:
    """The message for a fault: the terms, where it is, and the remedy."""

    def on_host(terms: list[Term]) -> list[Term]:
        return [t for t in terms if t.domain.kind == host.kind and t.core.degree >= 2]

    smooth = on_host(energy.smooth)
    terms = [t for t in smooth + on_host(energy.quadratic) if t.core.variables & verdict.involved]
    text = show_terms(terms or smooth, unknowns)
    slopes = verdict.direction
    direction = ", ".join(f"{x:.3f}" for _, x in sorted(slopes.items()))
    values = ", ".join(f"{x:.4g}" for v, x in sorted(verdict.point.items()) if v.axis < 0)
    if verdict.fault == "kink":
        return (
            f"The term {text} is not differentiable. Only functions of one component's value "
            "may have kinks. Smooth it, for example sqrt(dot(p, p) + eps**2) for |p|."
        )
    if verdict.fault == "undefined":
        where = f"u = ({values})" if values else f"the gradient direction ({direction})"
        return (
            f"The term {text} is not defined at {where}. Only logarithms and roots of one "
            "component bound it. State bounds that keep the arguments positive, or give each "
            "phase a component of its own and use the simplex."
        )
    remedy = (
        "Take the non-convex terms from the old step with explicit=."
        if split
        else "A minimisation needs a convex energy; AllenCahn finds local minima of others."
    )
    if any(v.axis < 0 for v in verdict.involved):
        near = f" near u = ({values})" if any(t in smooth for t in terms) else ""
        return f"The energy is not convex{near}, because of {text}. {remedy}"
    if not any(has_gradient(term.core) for term in smooth):
        return (
            f"The energy is not convex in the gradient, because of {text}. Its coefficient "
            "must be positive, or positive semidefinite, everywhere."
        )
    return (
        f"The anisotropy {text} is not convex for gradients in the direction ({direction}), so "
        "the problem is ill-posed. Lower its strength: 1 + a cos(k angle) is convex only for "
        "|a| <= 1/(k^2 - 1)."
    )
