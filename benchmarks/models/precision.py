"""The work-precision plot: processor seconds against the error in time, over the tolerances.

Each code is measured against its own discrete problem, so no curve ends on the error of a mesh.
"""

from functools import partial

from matplotlib.figure import Figure

from benchmarks.models import published
from benchmarks.models.sides import run_through, tight_values, timed_peer, timed_side

STEP_TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
_PEER_TOLERANCES = (0.1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4)
_SPECTRAL_TOLERANCES = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
# Well below the tightest tolerance of each curve.
_TIGHT, _SPECTRAL_TIGHT = 1e-5, 1e-7


def curves(case, options):
    """The results by code and tolerance."""
    found = {}
    if options.side != "peer":
        right = tight_values(case, for_peer=False, tolerance=_TIGHT)
        found["dolfinx_nsn"] = {
            t: timed_side(f"dolfinx_nsn, {t:g}", case, partial(case.build, step_tolerance=t), right)
            for t in STEP_TOLERANCES
        }
    if options.side != "ours":
        right = tight_values(case, for_peer=True, tolerance=_TIGHT)
        results = {
            t: timed_peer(case, case.peer._replace(tolerance=t), right) for t in _PEER_TOLERANCES
        }
        found["Newton with BDF2"] = {t: result for t, result in results.items() if result}
    if options.side is None and published.spectral in case.others.values():
        right = run_through(published.spectral(None, _SPECTRAL_TIGHT), case.times).values
        found["cosine modes"] = {
            t: timed_side(
                f"cosine modes, {t:g}", case, partial(published.spectral, tolerance=t), right
            )
            for t in _SPECTRAL_TOLERANCES
        }
    return found


def draw(panels, path):
    """One panel for each title and its `curves`. Each point is marked with its tolerance."""
    figure = Figure(figsize=(4.2 * len(panels), 3.8), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, found) in zip(row, panels.items(), strict=True):
        for label, results in found.items():
            points = [(100 * result.error, result.seconds) for result in results.values()]
            axes.loglog(*zip(*points, strict=True), "o-", label=label)
            for tolerance, point in zip(results, points, strict=True):
                mark = f"{tolerance:.0e}".replace("e-0", "e-")
                axes.annotate(mark, point, (3, 4), textcoords="offset points", fontsize=7)
        axes.axvline(2, color="grey", linestyle=":")
        axes.set(title=title, xlabel="largest error, %", ylabel="processor seconds")
        axes.margins(0.12)
        axes.legend(fontsize=8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
