"""Making the balances of a coupled step exact, however roughly it was solved.

A balance is an equation tested with a constant: a conserved field's mass with its sources, or the
integral of a governed equation. Newton's method meets all of them together, by shifting each field.
One by one would not do, since a stiff exchange magnifies the error of the other field.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._algebra.rounding import NOISE, ROUNDING
from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._dynamics.masses import LARGEST_SHARE
from dolfinx_nsn._dynamics.setting import Setting
from dolfinx_nsn._step.equations import Solution
from dolfinx_nsn._step.links import Links
from dolfinx_nsn._stepping.state import Values

# A shift corrects the error of a solve. It may be this share of the step's change, plus the second
# of the field; a larger one shows that the solve was too rough.
_OF_CHANGE, _OF_FIELD = 0.2, 1e-6
_MOST_SHIFTS = 5


class Balances:
    """Those of some conserved fields, and of the links' governed ones. Calls are collective."""

    def __init__(self, setting: Setting, conserved: Sequence[Conservation], links: Links) -> None:
        self._unknowns, self._nodes = setting.unknowns, setting.model.nodes
        self._directions, self._conserved, self._links = (
            setting.tangent.directions,
            conserved,
            links,
        )

    def restore(self, found: Solution, old: Values) -> Solution | None:
        """The solution after the shifts, which the functions then hold; None if those are large."""
        unknowns, values = self._unknowns, dict(found.values)
        shifts = self._shifts(values)
        unknowns.write(values, found.potentials)
        if not shifts:
            return found
        sizes = np.array([unknowns.largest(name, values[name]) for name, _ in shifts])
        changes = np.array([unknowns.largest(name, values[name] - old[name]) for name, _ in shifts])
        lengths = np.array([unknowns.largest(name, shift) for name, shift in shifts])
        jacobian, last = np.column_stack([self._slopes(*shift) for shift in shifts]), np.inf
        solve = partial(_least_squares, jacobian, lengths)
        for _ in range(_MOST_SHIFTS):
            if (amounts := solve(-self._defects(values))) is None:
                return None
            moves = np.abs(amounts) * lengths
            is_within_room = np.abs(amounts[: self._count]) <= LARGEST_SHARE
            if not (
                (moves <= _OF_CHANGE * changes + _OF_FIELD * sizes).all() and is_within_room.all()
            ):
                return None
            for (name, shift), amount in zip(shifts, amounts, strict=True):
                values[name] = values[name] + amount * shift
            unknowns.write(values)
            move = (moves / np.where(sizes > 0, sizes, np.inf)).max()
            left = move * min(move / last, 1.0) if last < np.inf else move
            if left <= ROUNDING or last / 2 < move < NOISE:
                return found._replace(values=values)
            last = move
        return None

    def _shifts(self, values: Values) -> list[tuple[str, Floats]]:
        """A direction for each balance, as an array of its field's values."""
        shifts = []
        for d in self._conserved:
            name = d.place.name
            size = self._unknowns.largest(name, values[name]) or 1.0
            shifts += [(name, shift) for shift in d.masses.shifts(values[name], size)]
        self._count, self._modes = len(shifts), []
        for field in self._links.governed:
            modes = [mode for mode in field.dofs.modes if not field.inverse.modes.is_free(mode)]
            self._modes += [(field, modes)] * bool(modes)
            for mode in modes:
                field.set_direction(mode.dofs.astype(float))
                ones = self._directions.fields[field.name].x.array
                shifts.append((field.name, ones.reshape(values[field.name].shape).copy()))
        return shifts

    def _defects(self, values: Values) -> Floats:
        masses = [d.mass_defect(values[d.place.name]) for d in self._conserved]
        return self._with_governed(masses, [field.residual() for field, _ in self._modes])

    def _slopes(self, name: str, shift: Floats) -> Floats:
        self._directions.clear()
        self._directions.write({name: shift})
        masses = [d.mass_slope(shift if d.place.name == name else None) for d in self._conserved]
        return self._with_governed(masses, [field.slope() for field, _ in self._modes])

    def _with_governed(self, masses: list[Floats], vectors: list[Floats]) -> Floats:
        pairs = zip(self._modes, vectors, strict=True)
        sums = [vector[mode.dofs].sum() for (_, modes), vector in pairs for mode in modes]
        return np.concatenate([*masses, self._nodes.sum(sums)])


def _least_squares(matrix: Floats, lengths: Floats, b: Floats) -> Floats | None:
    """A solution of a small system in any units, which may be singular; None if there is none."""
    columns = 1 / np.where(lengths > 0, lengths, np.inf)
    if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
        return None
    sizes = np.abs(matrix * columns).max(axis=1)
    rows = 1 / np.where(sizes > 0, sizes, np.inf)
    scaled = rows[:, None] * matrix * columns
    sizes = np.abs(scaled).max(axis=0)
    again = 1 / np.where(sizes > 0, sizes, np.inf)
    return columns * again * np.linalg.lstsq(scaled * again, rows * b, 1e-13)[0]
