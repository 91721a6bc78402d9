"""The plots, on the axes that the papers use. Grey marks what their text reports."""

import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from benchmarks.papers.tables import example, grouped, level, select, variant

GREY = "0.85"
ERROR = "estimated error"


def panels(*labels):
    """A figure, and its axes for these (title, x label, y label)."""
    figure = Figure(figsize=(3.6 * len(labels), 3.2), layout="constrained")
    axes = figure.subplots(1, len(labels))
    for ax, (title, x, y) in zip(axes, labels, strict=True):
        ax.set(xlabel=x, ylabel=y)
        ax.set_title(title, fontsize="medium")
        for axis in ax.xaxis, ax.yaxis:
            axis.set_major_locator(MaxNLocator(6, integer=True))
    return figure, axes


def curves(ax, rows, label, x, y):
    """A curve for each label. A failed solve leaves a gap."""
    for (name, series), marker in zip(grouped(rows, label).items(), "osv^DPX*", strict=False):
        points = np.array([[row[x], row[y]] for row in series], dtype=float)
        ax.plot(*points.T, marker=marker, markersize=4, label=name)
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)


def histories(ax, rows, label):
    for row in rows:
        if errors := row.get("errors"):
            style = ".-" if len(errors) < 60 else "-"
            ax.semilogy(np.arange(1, len(errors) + 1), errors, style, label=label(row))


def finest(rows, most=np.inf):
    return select(rows, level=max(row["level"] for row in rows if row["level"] <= most))


def legend(*axes):
    for ax in axes:
        ax.legend(fontsize="x-small")


def thesis_counts(newton, tnnmg, rows, label, x, tnnmg_bound):
    newton.axhspan(3, 7, color=GREY, label="thesis, fine meshes")
    curves(newton, rows, label, x, "newton")
    if tnnmg_bound:
        tnnmg.axhspan(0, tnnmg_bound, color=GREY)
    curves(tnnmg, rows, label, x, "tnnmg")


def discs(rows):
    first = select(rows, step=1)
    shown = finest(first, 8)
    figure, (history, newton, tnnmg) = panels(
        (f"Figure 7.2, {level(shown[0])}", "Newton step", ERROR),
        ("Figure 7.3", "level", "Newton steps"),
        ("Figure 7.4", "level", "TNNMG steps"),
    )
    histories(history, shown, variant)
    thesis_counts(newton, tnnmg, first, variant, "level", 51)
    legend(newton)
    return figure


def temperature(rows):
    first = finest(select(rows, step=1), 8)
    figure, axes = panels(
        (f"Figure 7.5, {level(first[0])}", "theta", "Newton steps"),
        ("Figure 7.6", "theta", "TNNMG steps"),
    )
    thesis_counts(*axes, first, variant, "theta", None)
    for ax in axes:
        ax.set_xscale("log")
    legend(axes[0])
    return figure


def adaptive(rows):
    figure, (newton, tnnmg, estimate) = panels(
        ("Figures 7.7 and 7.9", "nodes", "Newton steps"),
        ("Figures 7.8 and 7.10", "nodes", "TNNMG steps"),
        ("Figures 7.11 and 7.12", "nodes", "estimated discretisation error"),
    )
    thesis_counts(newton, tnnmg, rows, example, "nodes", 70)
    estimate.set_yscale("log")
    curves(estimate, rows, example, "nodes", "estimate")
    nodes = np.array([extreme(row["nodes"] for row in rows) for extreme in (min, max)])
    scale = np.median([row["estimate"] * row["nodes"] ** 0.5 for row in rows])
    estimate.plot(nodes, scale / nodes**0.5, color="0.6", linestyle="--", label="slope -1/2")
    for ax in newton, tnnmg, estimate:
        ax.set_xscale("log")
    legend(estimate)
    return figure


def method(row):
    return row["method"]


def control(rows):
    shown = select(finest(rows), method="bisection")
    figure, (history, *axes) = panels(
        (f"Figure 6.1, {level(shown[0])}, bisection", "Newton step", ERROR),
        ("Figure 6.2, epsilon = 1e-4", "level", "Newton steps"),
        ("Figure 6.2, epsilon = 1e-8", "level", "Newton steps"),
    )
    histories(history, shown, lambda row: f"epsilon = {row['epsilon']:.0e}")
    for ax, epsilon in zip(axes, (1e-4, 1e-8), strict=True):
        curves(ax, select(rows, epsilon=epsilon), method, "level", "newton")
    legend(history, axes[0])
    return figure


def sines(rows):
    def label(row):
        return f"time step {row['step']}, {row['method']}"

    shown = finest(rows)
    figure, (history, newton) = panels(
        (f"Figure 6.3, {level(shown[0])}", "Newton step", ERROR),
        ("Figure 6.4", "level", "Newton steps"),
    )
    histories(history, shown, label)
    newton.plot(9, 11, "*", color="0.5", markersize=10, label="paper, time step 1")
    curves(newton, rows, label, "level", "newton")
    legend(newton)
    return figure


def uzawa(rows):
    longest = max(rows, key=lambda row: row["step"])["level"]
    shown = select(rows, step=1, level=finest(select(rows, method="Uzawa"))[0]["level"])
    figure, (newton, history) = panels(
        (f"Figure 3, level {longest}", "time step", "Newton steps"),
        (f"After figure 4, {level(shown[0])}", "iteration", "error"),
    )
    newton.axhspan(2, 5, color=GREY, label="paper, later time steps")
    steps = select(rows, level=longest, method="undamped Newton")
    curves(newton, steps, method, "step", "newton")
    histories(history, shown, method)
    history.set_xscale("log")
    legend(newton, history)
    return figure


FIGURES = {draw.__name__: draw for draw in (discs, temperature, adaptive, control, sines, uzawa)}


def save(figure, path):
    """Write a PNG with few colours, which is a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    path.parent.mkdir(exist_ok=True)
    image = Image.open(buffer).convert("RGB")
    image.quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)
