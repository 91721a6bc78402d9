"""The checks on a checkpoint's contents, and the migration of older formats."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._output.archive import Arrays, damaged
from dolfinx_nsn._output.history import COLUMNS

VERSION = 3
_TRAITS = {
    "flow": "the class",
    "adaptive": "an adaptive mesh",
    "cell": "the kind of cell",
    "periodic": "the periodic axes",
}
_FIELD_TRAITS = {
    "kind": "the dynamics of {}",
    "shape": "the shape of {}",
    "fixed_sum": "a fixed sum of the components of {}",
}

type Description = dict[str, Any]


def is_distributed(name: str) -> bool:
    """Whether a dataset has a row for each vertex or cell."""
    return name in ("points", "sides", "u", "w", "past_w") or name.startswith("governed/")


def checked(
    path: Path, description: Description, arrays: Arrays, traits: Description, dual_width: int
) -> tuple[Description, Arrays]:
    """A file's contents in the present format, if they are sound and fit a flow's traits.

    `dual_width` is the number of components of all its chemical potentials.
    """
    try:
        if description["version"] == 1:
            description, arrays = _from_version_1(description, arrays)
        if description["version"] <= 2:
            description, arrays = _from_version_2(description, arrays)
        _check_traits(path, description, traits)
        _check_contents(description, arrays, dual_width)
    except ModelError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    return description, arrays


def _from_version_1(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """That format had one field, which the description itself described."""
    kind = "Conserved" if description["flow"] == "CahnHilliard" else "Nonconserved"
    field = {"name": "u", "kind": kind} | {key: description[key] for key in ("shape", "fixed_sum")}
    return description | {"fields": [field]}, arrays | {"peaks": np.zeros(1)}


def _from_version_2(description: Description, arrays: Arrays) -> tuple[Description, Arrays]:
    """That format had no clock and no past potentials. Its peaks included the fields' means."""
    times = arrays["history/time"]
    age = max(description["t"] - times[0], 0.0) if len(times) else 0.0
    added = {"lost": 0.0, "age": age, "run": None, "past_w": 0}
    return description | added, arrays | {"peaks": 0 * arrays["peaks"]}


def _check_traits(path: Path, saved: Description, here: Description) -> None:
    pairs = [(phrase, saved.get(key), here[key]) for key, phrase in _TRAITS.items()]
    pairs.append(("the number of fields", len(saved["fields"]), len(here["fields"])))
    for old, new in zip(saved["fields"], here["fields"], strict=False):
        pairs += [(text.format(new["name"]), old[k], new[k]) for k, text in _FIELD_TRAITS.items()]
    for phrase, old, new in pairs:
        if old != new:
            kind = "on another mesh" if phrase == _TRAITS["cell"] else "by another kind of flow"
            raise ModelError(
                f"{path} was saved {kind}. They differ in {phrase}: {old} in the file, {new} here. "
                "Set the flow up as the saved run did."
            )


def _check_contents(description: Description, arrays: Arrays, dual: int) -> None:
    """Refuse a file that has the right checksums, but that another program wrote wrongly."""
    (vertices, dimension), (levels,) = arrays["points"].shape, arrays["steps"].shape
    (rows,), (integrals,) = arrays["history/time"].shape, arrays["multipliers"].shape
    fields = description["fields"]

    sizes = [prod(field["shape"]) for field in fields]
    nodal = sum(n for n, field in zip(sizes, fields, strict=True) if field["kind"] != "Governed")
    masses = fields[0]["shape"] if len(fields) == 1 else [sum(sizes)]
    shapes: dict[str, tuple[int, ...]] = {f"history/{name}": (rows,) for name in COLUMNS}
    shapes["history/mass"] = (rows, *(masses if rows else ()))
    shapes |= dict.fromkeys(("points", "sides"), (vertices, dimension))
    shapes |= {"u": (vertices, levels, nodal), "steps": (levels,), "multipliers": (integrals,)}
    shapes |= {"w": (vertices, dual)} if dual else {}
    if (solved := description["past_w"]) not in range(levels + 1) or not isinstance(solved, int):
        raise ValueError(f"past_w is {solved!r}")
    shapes |= {"past_w": (vertices, solved, dual)} if solved else {}
    shapes["peaks"] = (len(fields),)
    for number in range(sum(field["kind"] == "Governed" for field in fields)):
        cells, _, columns = arrays[f"governed/{number}"].shape
        shapes[f"governed/{number}"] = (cells, levels, columns)
    for name, shape in shapes.items():
        values = arrays[name]
        if values.shape != shape or not (name.startswith("history") or np.isfinite(values).all()):
            raise ValueError(f"{name} is not a finite array of the shape {shape}")
    description.update({key: float(description[key]) for key in ("t", "dt", "lost", "age")})
    began, until = map(float, description["run"] or (0, 0))
    description["run"] = description["run"] and (began, until)
    description["cells"] = str(description["cells"])
    t, dt = description["t"], description["dt"]
    times = t, dt, description["lost"], description["age"], began, until
    if not (np.isfinite(times).all() and dt > 0 and arrays["steps"].min() > 0):
        raise ValueError("the time is not finite, or a step is not positive")
