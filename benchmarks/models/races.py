"""The race of the package against the Newton peer, and the choice of that peer's settings."""

from benchmarks.models.newton import Settings
from benchmarks.models.sides import right_values, timed_peer, timed_side

_LARGEST_ERROR = 0.02
_CHOICES = {
    "tolerance": (0.3, 0.1, 3e-2, 1e-2, 3e-3, 1e-3),
    "reduction": (0.1, 3e-2, 1e-2),
    "jump": (float("inf"), 1, 0.25),
    "margin": (1e-2, 1e-3, 1e-4, 1e-8, 1e-12),
}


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
        right = right_values(case, for_peer=True)
        peer = timed_peer(case, case.peer, right, options.verbose)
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
    """The peer with one of its settings changed at a time, except those that the options give."""
    choices = {"solver": case.solvers, **_CHOICES}
    if case.peer.margin == Settings._field_defaults["margin"]:
        del choices["margin"]
    varied = [
        case.peer._replace(**{name: value})
        for name, values in choices.items()
        if getattr(options, name) is None
        for value in values
    ]
    right = right_values(case, for_peer=True)
    for settings in dict.fromkeys([case.peer, *varied]):
        timed_peer(case, settings, right, options.verbose)
