"""Markdown tables. Each section's function yields them from its rows."""

from benchmarks import adaptivity
from benchmarks.papers.runs import BASELINE_ERROR


def select(rows, **wanted):
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def grouped(rows, label):
    """The rows by their label, in the order of first appearance."""
    groups = {}
    for row in rows:
        groups.setdefault(label(row), []).append(row)
    return groups


def markdown(title, lines):
    header, *body = (f"| {' | '.join(map(str, line))} |" for line in lines)
    return "\n".join([title, "", header, "|---" * len(lines[0]) + "|", *body, ""])


def pivot(title, rows, down, across, cell):
    """A table whose lines and columns are labelled by `down` and `across` of each row."""
    columns = list(grouped(rows, across))
    lines = [["", *columns]]
    for label, line in grouped(rows, down).items():
        cells = grouped(line, across)
        lines.append([label, *(cell(cells[name]) if name in cells else "" for name in columns)])
    return markdown(title, lines)


def span(rows, key="newton"):
    values = [row[key] for row in rows]
    if None in values:
        return "fails"
    return f"{min(values)}" + f"-{max(values)}" * (max(values) > min(values))


def first_and_later(rows, key="newton"):
    return " / ".join(span(part, key) for part in (rows[:1], rows[1:]) if part)


def level(row):
    return f"level {row['level']}"


def interface(row):
    return "anisotropic" if row["anisotropic"] else "isotropic"


def start(row):
    return "hierarchy" if row["hierarchy"] else "no hierarchy"


def variant(row):
    return f"{interface(row)}, {start(row)}"


def newton_and_tnnmg(rows, down, across):
    for name, key in ("Newton", "newton"), ("TNNMG", "tnnmg"):
        title = f"{name} steps: first time step / steps 2 to 4"
        yield pivot(title, rows, down, across, lambda cell, key=key: first_and_later(cell, key))


def discs(rows):
    return newton_and_tnnmg(rows, variant, level)


def temperature(rows):
    return newton_and_tnnmg(
        rows, lambda row: f"{level(row)}, {variant(row)}", lambda row: f"{row['theta']:g}"
    )


def example(row):
    return f"{row['example']}, {interface(row)}"


def adaptive(rows):
    lines = [["", "Nodes", "Newton steps", "TNNMG steps", "Exponent of the estimate"]]
    for name, series in grouped(rows, example).items():
        spans = (span(series, key) for key in ("nodes", "newton", "tnnmg"))
        lines.append([name, *spans, f"{adaptivity.slope(series):.2f}"])
    yield markdown("The first time step, over all meshes", lines)


def control(rows):
    yield pivot(
        "Newton steps", rows, lambda row: f"{row['epsilon']:.0e}, {row['method']}", level, span
    )


def sines(rows):
    title = "Newton steps: first time step / second"
    yield pivot(title, rows, lambda row: row["method"], level, first_and_later)


def uzawa(rows):
    def cell(rows):
        if "newton" in rows[0]:
            return first_and_later(rows)
        errors = rows[0]["errors"]
        return f"{len(errors):,}" + f" (stopped at {errors[-1]:.0e})" * (
            errors[-1] > BASELINE_ERROR
        )

    title = "Iterations: first time step / later ones"
    yield pivot(title, rows, lambda row: row["method"], level, cell)


def phases(rows):
    yield pivot(
        "Newton steps: first time step / steps 2 to 4",
        rows,
        lambda row: f"theta = {row['theta']:g}, {level(row)}",
        lambda row: f"N = {row['phases']}",
        first_and_later,
    )
    lines = [["theta", "Largest error of a sum", "Smallest value", "Largest drift of a mean"]]
    for theta, group in grouped(rows, lambda row: row["theta"]).items():
        extremes = ((max, "sum error"), (min, "smallest"), (max, "drift"))
        lines.append([f"{theta:g}", *(f"{f(row[k] for row in group):.2g}" for f, k in extremes)])
    yield markdown("Over all runs and steps", lines)


def timings(rows):
    (step,), (linear,) = select(rows, problem="obstacle"), select(rows, problem="no bounds")
    yield markdown(
        f"The second time step of the sines at {level(step)}",
        [
            ["", "Seconds", "Linear cycles"],
            ["the whole step", f"{step['seconds']:.2f}", step["cycles"]],
            ["the linear solve without bounds", f"{linear['seconds']:.2f}", linear["cycles"]],
            ["ratio", *(f"{step[key] / linear[key]:.1f}" for key in ("seconds", "cycles"))],
        ],
    )
    yield pivot(
        "Seconds per time step, the median of steps 2 to 4",
        select(rows, problem="phases"),
        level,
        lambda row: f"N = {row['phases']}",
        lambda cell: f"{cell[0]['seconds']:.2f}",
    )
