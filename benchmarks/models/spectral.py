"""PFHub benchmark 1b by cosine modes, in which a linearly implicit step is a division.

That needs a rectangle, constant coefficients, and a smooth potential that can be taken from the old
steps: no other domain, no bounds, and no logarithm near its ends.
"""

import numpy as np
from scipy.fft import dctn, idctn

from benchmarks.pfhub.spinodal import ripples

SIDE, MOBILITY, KAPPA = 200, 5, 2
# Three quarters of the well's curvature at its minima: the least that keeps long steps stable.
_STABILISER = 1.2


class SpectralFlow:
    """BDF2 with an extrapolated well, on n x n midpoints, under the Newton peer's step control."""

    def __init__(self, n, tolerance):
        x, k = (np.arange(n) + 0.5) * SIDE / n, np.pi * np.arange(n) / SIDE
        self._k2, self._cell = k[:, None] ** 2 + k**2, (SIDE / n) ** 2
        self._states = [dctn(0.5 + 0.01 * ripples(np.meshgrid(x, x)), norm="ortho")]
        self._tolerance, self._dt, self.history = tolerance, 0.01, [0.0]

    def energy(self):
        modes = self._states[-1]
        c = idctn(modes, norm="ortho")
        return (
            self._cell
            * (5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + KAPPA / 2 * self._k2 * modes**2).sum()
        )

    def run(self, until):
        while (remaining := until - self.history[-1]) > 1e-9 * until:
            dt = remaining if remaining <= self._dt else min(self._dt, remaining / 2)
            modes, error = self._attempt(dt)
            if error <= self._tolerance:
                self.history.append(self.history[-1] + dt)
                self._states = [*self._states[-2:], modes]
            self._dt = dt * np.clip(0.85 * (self._tolerance / error) ** (1 / 3), 0.25, 2)

    def _attempt(self, dt):
        ages = self.history[-1] + dt - np.array(self.history[-3:])
        slope = -np.linalg.inv(np.vander([*ages[-2:], 0], increasing=True))[1]
        line, parabola = self._extrapolated(ages[-2:]), self._extrapolated(ages)
        z = idctn(line, norm="ortho") - 0.5
        well = dctn(z * (20 * z * z - 0.8), norm="ortho") - _STABILISER * line
        known = sum(a * state for a, state in zip(slope[:-1], self._states[-2:], strict=True))
        rate = MOBILITY * self._k2
        modes = -(known + rate * well) / (slope[-1] + rate * (KAPPA * self._k2 + _STABILISER))
        distance = np.linalg.norm(modes - parabola) / np.linalg.norm(modes.ravel()[1:])
        return modes, distance / (1 + slope[-1] * ages[0])

    def _extrapolated(self, ages):
        weights = np.linalg.inv(np.vander(ages, increasing=True))[0]
        return sum(a * state for a, state in zip(weights, self._states[-len(ages) :], strict=True))
