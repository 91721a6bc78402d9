"""The races: each one's model, size, times, target, and the peer's settings."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from benchmarks import problems
from benchmarks.models import coupled, published, quenches, solids
from benchmarks.models.newton import Settings
from benchmarks.pfhub.published import PUBLISHED


class Case(NamedTuple):
    """A race.

    Attributes:
        build: Makes a mesh of n cells each way and the start. What it returns sets up the flow, and
            gives it with the function that measures its quantity. With `peer`, which makes a flow
            from a `System` and a first step, that is the peer's.
        n: The size of the race.
        times: When the quantity is measured.
        peer: The peer's fastest settings that keep its error within 2%.
        solvers: Its linear solvers that suit the case.
        target: The least that the peer's time over ours should be.
        known: The right values at those times. Without them, a run of tight steps finds them.
        dim: The dimension of the mesh.
        height: Its cells along the last axis, as a multiple of n.
        is_seeded: Whether `build` takes a `seed`.
        repeats: How many runs a side makes. Its time is their median.
        peer_lumps: Whether the peer lumps the mass where the package does not.
        others: Further sides, each like `build`.
    """

    build: Callable
    n: int
    times: Sequence[float]
    peer: Settings
    solvers: Sequence[str]
    target: float | None = None
    known: Sequence[float] | None = None
    dim: int = 2
    height: int = 1
    is_seeded: bool = False
    repeats: int = 1
    peer_lumps: bool = True
    others: Mapping[str, Callable] = MappingProxyType({})

    @property
    def nodes(self):
        return (self.n + 1) ** (self.dim - 1) * (self.height * self.n + 1)

    def varied(self, n=None, seed=None):
        """The case at another size, or from another start if it has a random one."""
        build = (
            partial(self.build, seed=seed) if self.is_seeded and seed is not None else self.build
        )
        return self._replace(build=build, n=n or self.n)


_DEFINITE = ["cg-icc-loose", "cg-icc", "cg-jacobi-loose", "cg-sor-loose", "kept-gamg", "cholesky"]
_ILU = ["gmres-ilu-loose", "gmres-ilu1-loose", "gmres-ilu2-loose", "gmres-ilu", "bcgs-ilu-loose"]
_INDEFINITE = [*_ILU, "kept-cholesky", "kept-petsc-lu", "cholesky"]
# SNESVI drops its factorisation whenever the active set changes, so none can be kept.
_BOUNDED = [*_ILU, "cholesky", "cholesky-amf", "cholesky-metis", "lu"]
_CHAIN, _MIXED = ["banded-lu", "petsc-lu", "lu"], ["lu", "kept-lu"]
_coupled = partial(Case, peer_lumps=False)
_seeded, _fast = partial(Case, is_seeded=True), partial(Settings, jump=np.inf)
# On the smaller isotropic case, some seeds coarsen another way at this tolerance, and end 8% off.
_OBSTACLE_PEER = _fast("gmres-ilu2-loose", 0.1, 0.1)
_QUENCH, _1B = (20, 60, 200), (10, 20, 100, 1000)
CASES = {
    "obstacle": _seeded(
        quenches.obstacle,
        176,
        _QUENCH,
        _OBSTACLE_PEER._replace(tolerance=0.03),
        _BOUNDED,
        target=12,
    ),
    "obstacle-large": _seeded(quenches.obstacle, 360, _QUENCH, _OBSTACLE_PEER, _BOUNDED, target=25),
    "fourfold": _seeded(
        partial(quenches.obstacle, strength=0.05),
        176,
        _QUENCH,
        _OBSTACLE_PEER,
        _BOUNDED,
        target=10,
    ),
    "demo": _seeded(
        quenches.demo,
        112,
        (0.004, 0.01, 0.03),
        _fast("gmres-ilu1-loose", 0.1, 0.03, margin=1e-3),
        _BOUNDED,
        target=15,
    ),
    # It has no target of its own, and takes that of the demo, which is of its kind.
    "readme": Case(
        quenches.readme,
        96,
        (0.001, 0.002),
        _fast("gmres-ilu-loose", 0.1, 0.1, margin=1e-3),
        _BOUNDED,
        target=15,
    ),
    "obstacle-3d": _seeded(
        partial(quenches.obstacle, dim=3),
        46,
        (20, 50),
        _fast("gmres-ilu-loose", 0.1, 0.1),
        [*_ILU, "fieldsplit-gamg-loose"],
        target=20,
        dim=3,
    ),
    "1b": Case(
        published.decomposition,
        200,
        _1B,
        _fast("gmres-ilu1-loose", 0.01, 0.1),
        _INDEFINITE,
        target=25,
        known=[problems.PFHUB_1B_SPECTRAL[t] for t in _1B],
        others={
            "dolfinx_nsn with a hierarchy": partial(published.decomposition, refinements=3),
            "cosine modes": published.spectral,
        },
    ),
    "quartic": _seeded(
        quenches.quartic,
        160,
        (30, 300, 3000),
        _fast("gmres-ilu1-loose", 0.01, 0.1),
        _INDEFINITE,
        target=20,
    ),
    "nucleus": Case(
        published.nucleus,
        400,
        (40,),
        _fast("cg-icc-loose", 0.03, 0.01),
        _DEFINITE,
        target=3,
        known=[PUBLISHED["8a-1.01", "solid_fraction"]["Radial"][40]],
    ),
    "grain": Case(
        published.grain,
        320,
        (200,),
        _fast("cg-icc-loose", 0.01, 0.1),
        _DEFINITE,
        target=3,
        # The area falls at the rate pi M sigma / 2.
        known=[200 * np.pi * published.MOBILITY * published.SIGMA / 2],
    ),
    "allen-cahn": _seeded(
        partial(quenches.quartic, is_conserved=False),
        300,
        (10, 50, 200),
        _fast("cg-icc-loose", 0.01, 0.1),
        _DEFINITE,
        target=3,
    ),
    "front": _seeded(
        quenches.front,
        199,
        (100, 400),
        _fast("banded-lu", 3e-3, 0.1),
        ["banded-lu", "petsc-lu", "cholesky", "cg-icc"],
        target=1,
        dim=1,
        repeats=15,
    ),
    "alloy": _coupled(
        coupled.alloy, 40, (5,), _fast("gmres-ilu-loose", 0.01, 0.1), _INDEFINITE, 2, [195.46]
    ),
    "alloy-large": _coupled(
        coupled.alloy, 160, (5,), _fast("gmres-ilu1-loose", 3e-3, 0.1), _INDEFINITE, 5
    ),
    "grand-potential": _coupled(
        coupled.grand_potential,
        60,
        (1,),
        _fast("banded-lu", 0.1),
        _CHAIN,
        1,
        [1.4403],
        dim=1,
        repeats=5,
    ),
    "plating": _coupled(
        coupled.plating, 200, (1.338, 10), _fast("banded-lu", 0.01), _CHAIN, 1, dim=1
    ),
    "bubble": _coupled(coupled.bubble, 12, (0.5,), _fast("kept-lu", 0.1, 0.1), _MIXED, 1, height=3),
    "bubble-large": _coupled(
        coupled.bubble, 48, (0.5,), _fast("kept-lu", 0.1, 0.1), _MIXED, 2, height=3
    ),
    "kks": _seeded(solids.kks, 244, (100, 400), _fast("bcgs-ilu-loose", 0.1, 0.1), _INDEFINITE, 3),
    "crystal": _seeded(
        solids.crystal, 244, (100, 400), _fast("kept-cholesky", 0.005, 0.1), _INDEFINITE, 3
    ),
    "2b": Case(
        published.ostwald,
        200,
        (1,),
        Settings("gmres-ilu", 0.03),
        _INDEFINITE,
        target=5,
        known=[PUBLISHED["2b", "free_energy"]["Spectral"][1]],
    ),
    # Nothing is published. This is the peer's value on the same mesh, with the tolerance 3e-4.
    "4a": Case(
        published.elastic,
        160,
        (1000,),
        Settings("kept-cholesky", 0.03),
        _INDEFINITE,
        target=5,
        known=[21.380],
    ),
}
