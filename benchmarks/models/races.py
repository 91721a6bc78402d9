"""The race of the package against the Newton peer, and the choice of that peer's settings."""

from benchmarks.models.cases import TOLERANCES
from benchmarks.models.sides import right_values, timed_peer, timed_side

_LARGEST_ERROR = 0.02


def race(case, options):
    """Both sides in turn, or the one that is asked for."""
    ours = peer = None
    if options.side != "peer":
        right = right_values(case, for_peer=False)
        ours = timed_side("dolfinx_nsn", case, case.build, right, options.verbose)
    if options.side is None:
        for label, build in case.others.items():
            timed_side(label, case, build, right)
    if options.side != "ours":
        solver, tolerance = options.solver or case.solver, options.tolerance or case.tolerance
        right = right_values(case, for_peer=True)
        peer = timed_peer(case, solver, tolerance, right, options.verbose)
    if ours and peer:
        ratio = peer.seconds / ours.seconds
        print(f"  Newton takes {ratio:.2f} times as long.{_verdict(ratio, case.target)}")
    if any(side and not side.error <= _LARGEST_ERROR for side in (ours, peer)):
        print(f"  An error is above {_LARGEST_ERROR:.0%}, so this is no fair race.")


def _verdict(ratio, target):
    if target is None:
        return ""
    return f" The target of {target:g} is {'met' if ratio >= target else 'missed'}."


def screen(case, options):
    """The peer with each linear solver that suits it, and then with each tolerance."""
    right = right_values(case, for_peer=True)
    for solver in [options.solver] if options.solver else case.solvers:
        timed_peer(case, solver, case.tolerance, right, options.verbose)
    for tolerance in [options.tolerance] if options.tolerance else TOLERANCES:
        timed_peer(case, options.solver or case.solver, tolerance, right, options.verbose)
