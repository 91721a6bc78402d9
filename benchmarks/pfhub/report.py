"""Our results beside the published ones, as text and as a figure."""

import numpy as np

from benchmarks.pfhub.published import PUBLISHED

# The panels of the figure: the runs whose names begin so, their column, and the axis of time.
PANELS = [
    ("1a", "free_energy", "symlog"),
    ("1b", "free_energy", "symlog"),
    ("1c", "free_energy", "symlog"),
    ("1d", "free_energy", "symlog"),
    ("2b", "free_energy", "symlog"),
    ("3", "tip_position", "linear"),
    ("4a", "a_10", "symlog"),
    ("6a", "free_energy", "symlog"),
    ("8a", "solid_fraction", "linear"),
]


def comparison(name, columns, times):
    """A table for each column of a run that others have published, or that the figure shows."""
    lines = []
    for (run, column), sources in PUBLISHED.items():
        if run == name:
            known = {time for curve in sources.values() for time in curve if time <= times[-1]}
            shown = sorted(known | set(times))
            rows = {f"{column} at t =": shown}
            rows["dolfinx_nsn"] = np.interp(shown, columns["time"], columns[column])
            rows |= {source: [curve.get(t) for t in shown] for source, curve in sources.items()}
            for label, values in rows.items():
                cells = ("" if value is None else f"{value:.5g}" for value in values)
                lines.append(f"  {label:22}" + "".join(f"{cell:>11}" for cell in cells))
    return "\n".join(lines)


def figure(folder):
    """The curves in a folder's CSV files, with the published values as marks."""
    from matplotlib.figure import Figure

    result = Figure((11, 9), dpi=90, layout="constrained")
    for axes, (start, column, scale) in zip(result.subplots(3, 3).flat, PANELS, strict=True):
        axes.set(title=start, xlabel="time", ylabel=column, xscale=scale)
        for number, path in enumerate(sorted(folder.glob(f"{start}*.csv"))):
            table = np.genfromtxt(path, delimiter=",", names=True)
            curves = {"dolfinx_nsn": dict(zip(table["time"], table[column], strict=True))}
            curves |= PUBLISHED[path.stem, column]
            # On a linear axis, the times beyond the published ones would hide these.
            end = max([*curves.values()][-1]) if scale == "linear" else np.inf
            for (label, curve), style in zip(
                curves.items(), ["k-", "C0o", "C1x", "C2+"], strict=False
            ):
                points = [point for point in curve.items() if point[0] <= end]
                axes.plot(*zip(*points, strict=True), style, label=None if number else label)
            axes.legend(frameon=False)
        axes.set_xlim(left=0)
    return result
