"""Compares the peers' variants at small sizes, to choose those that are worth racing.

Run `python -m benchmarks.screen [case ...] [--n N] [--variants PATTERN]` on an idle machine.
"""

import argparse
import re
import signal
import time
from functools import partial

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from benchmarks import peers, problems
from benchmarks.peer_solvers import FLOW_VARIANTS, OBSTACLE_VARIANTS, PeerFailure


def discs(n, dim=2, **model):
    start = problems.discs_start(problems.discs_mesh(n, dim))
    return partial(peers.CahnHilliardPeer, start, **model), FLOW_VARIANTS


def phases(n):
    start = problems.phases_start(problems.discs_mesh(n), 4)
    return partial(peers.SimplexPeer, start), FLOW_VARIANTS


def stationary(problem, n):
    meshes = [problem.mesh(size, "crossed") for size in problems.level_sizes(n)]
    return partial(peers.ObstaclePeer, problem, meshes), OBSTACLE_VARIANTS


CASES = {
    "obstacle": (discs, 96),
    "anisotropic": (partial(discs, anisotropic=True), 64),
    "logarithmic": (partial(discs, theta=1e-3), 64),
    "3d": (partial(discs, dim=3), 16),
    "phases": (phases, 32),
    "ball": (partial(stationary, problems.Ball), 128),
    "spiral": (partial(stationary, problems.Spiral), 128),
}


def give_up(*_):
    raise PeerFailure("too slow")


def measure(peer):
    """The processor seconds of a stationary solve, or of a flow's second step."""
    work = peer.solve if isinstance(peer, peers.ObstaclePeer) else peer.step
    if not isinstance(peer, peers.ObstaclePeer):
        work()
    began = time.process_time()
    work()
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--n", type=int, help="cells each way")
    parser.add_argument("--variants", default="", help="a regular expression for their names")
    parser.add_argument("--limit", type=float, default=4, help="processor seconds for a variant")
    arguments = parser.parse_args()
    signal.signal(signal.SIGPROF, give_up)
    for case in arguments.cases or CASES:
        build, n = CASES[case]
        make_peer, variants = build(arguments.n or n)
        print(f"{case}, n = {arguments.n or n}: seconds, distance to the first, Newton steps")
        first = None
        for variant in filter(re.compile(arguments.variants).search, variants):
            try:
                peer = make_peer(variant=variant)
                signal.setitimer(signal.ITIMER_PROF, arguments.limit)
                seconds = measure(peer)
            except (PeerFailure, PETSc.Error) as failure:
                cause = str(failure.__cause__ or failure).splitlines()[-1]
                print(f"  {variant:28}failed: {cause}", flush=True)
                continue
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
            first = peer.u.x.array if first is None else first
            distance = np.abs(peer.u.x.array - first).max()
            print(f"  {variant:28}{seconds:7.3f}{distance:9.0e}  {peer.iterations}", flush=True)


if __name__ == "__main__":
    main()
