"""The races: each one's model, size, times, target, and the peer's settings."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from benchmarks import problems
from benchmarks.models import published, quenches
from benchmarks.pfhub.published import PUBLISHED


class Case(NamedTuple):
    """A race.

    Attributes:
        build: Makes a mesh of n cells each way and the start. What it returns sets up the flow, and
            gives it with the function that measures its quantity. With `peer`, which makes a flow
            from a `System` and a first step, that is the peer's.
        n: The size of the race.
        times: When the quantity is measured.
        solvers: The peer's linear solvers that suit the case, the fastest first.
        tolerance: The loosest of `TOLERANCES` that keeps the peer's error within 2%.
        target: The least that the peer's time over ours should be.
        known: The right values at those times. Without them, a run of tight steps finds them.
        dim: The dimension of the mesh.
        is_seeded: Whether `build` takes a `seed`.
        repeats: How many runs a side makes. Its time is their median.
        others: Further sides, each like `build`.
    """

    build: Callable
    n: int
    times: Sequence[float]
    solvers: list[str]
    tolerance: float
    target: float | None = None
    known: Sequence[float] | None = None
    dim: int = 2
    is_seeded: bool = False
    repeats: int = 1
    others: Mapping[str, Callable] = MappingProxyType({})

    @property
    def solver(self):
        return self.solvers[0]

    @property
    def nodes(self):
        return (self.n + 1) ** self.dim

    def varied(self, n=None, seed=None):
        """The case at another size, or from another start if it has a random one."""
        build = (
            partial(self.build, seed=seed) if self.is_seeded and seed is not None else self.build
        )
        return self._replace(build=build, n=n or self.n)


_DEFINITE = ["cg-icc", "cg-jacobi", "cg-sor", "cg-gamg", "kept-gamg", "cholesky"]
_INDEFINITE = ["gmres-ilu", "kept-cholesky", "cholesky"]
_FACTORISED = ["kept-cholesky", "gmres-ilu", "cholesky"]
_BOUNDED = ["cholesky", "gmres-ilu"]
TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
_seeded = partial(Case, is_seeded=True)
_QUENCH, _1B = (20, 60, 200), (10, 20, 100, 1000)
CASES = {
    "obstacle": _seeded(quenches.obstacle, 176, _QUENCH, _BOUNDED, 1e-2, target=12),
    "obstacle-large": _seeded(quenches.obstacle, 360, _QUENCH, _BOUNDED, 1e-2, target=25),
    "fourfold": _seeded(
        partial(quenches.obstacle, strength=0.05), 176, _QUENCH, _BOUNDED, 1e-2, target=10
    ),
    "demo": _seeded(quenches.demo, 112, (0.004, 0.01, 0.03), _BOUNDED, 1e-2, target=15),
    "readme": Case(quenches.readme, 96, (0.001, 0.002), _BOUNDED, 1e-2, target=15),
    "obstacle-3d": _seeded(
        partial(quenches.obstacle, dim=3), 46, (20, 50), _BOUNDED, 1e-2, target=20, dim=3
    ),
    "1b": Case(
        published.decomposition,
        200,
        _1B,
        _FACTORISED,
        1e-2,
        target=25,
        known=[problems.PFHUB_1B_SPECTRAL[t] for t in _1B],
        others={
            "dolfinx_nsn with a hierarchy": partial(published.decomposition, refinements=3),
            "cosine modes": published.spectral,
        },
    ),
    "quartic": _seeded(quenches.quartic, 160, (30, 300, 3000), _FACTORISED, 1e-2, target=20),
    "nucleus": Case(
        published.nucleus,
        400,
        (40,),
        _DEFINITE,
        3e-2,
        target=3,
        known=[PUBLISHED["8a-1.01", "solid_fraction"]["Radial"][40]],
    ),
    "grain": Case(
        published.grain,
        320,
        (200,),
        _DEFINITE,
        3e-3,
        target=3,
        # The area falls at the rate pi M sigma / 2.
        known=[200 * np.pi * published.MOBILITY * published.SIGMA / 2],
    ),
    "allen-cahn": _seeded(
        partial(quenches.quartic, is_conserved=False), 300, (10, 50, 200), _DEFINITE, 1e-2, target=3
    ),
    "front": _seeded(
        quenches.front, 199, (100, 400), ["cholesky"], 1e-2, target=1, dim=1, repeats=15
    ),
    "2b": Case(
        published.ostwald,
        200,
        (1,),
        _INDEFINITE,
        3e-2,
        known=[PUBLISHED["2b", "free_energy"]["Spectral"][1]],
    ),
    # Nothing is published. This is the peer's value on the same mesh, with the tolerance 3e-4.
    "4a": Case(published.elastic, 160, (1000,), _FACTORISED, 3e-2, known=[21.380]),
}
