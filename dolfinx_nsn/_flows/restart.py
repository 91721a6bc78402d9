"""What a checkpoint holds of a flow. docs/restart.md describes the format."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from dolfinx_nsn._algebra.jit import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.schemes import KEPT_STATES, State
from dolfinx_nsn._output.archive import Arrays, damaged, read_archive, write_archive
from dolfinx_nsn._output.files import on_first_rank
from dolfinx_nsn._output.history import COLUMNS
from dolfinx_nsn._output.matching import Vertices
from dolfinx_nsn._output.provenance import provenance
from dolfinx_nsn._solvers.dual import Dual

if TYPE_CHECKING:
    from dolfinx_nsn._flows.evolution import Evolution
    from dolfinx_nsn._flows.flow import Flow

_BY_VERTEX = ("points", "sides", "u", "w")
_TRAITS = {
    "flow": "the class",
    "adaptive": "an adaptive mesh",
    "cell": "the kind of cell",
    "shape": "the shape of u",
    "fixed_sum": "a fixed sum of the components",
    "periodic": "the periodic axes",
}


@dataclass(frozen=True)
class Restart:
    """A checkpoint that was read and fits the flow, but has changed nothing yet.

    Attributes:
        history: The columns of the history.
        commit: Makes its mesh and its functions those of the flow. Collective.
    """

    t: float
    dt: float
    history: Arrays
    commit: Callable[[], None]


def provenance_of(evolution: "Evolution") -> dict[str, Any]:
    """What a flow's results are computed with."""
    flow = evolution._on_this_mesh()
    return provenance(
        evolution._comm, flow._model.options, flow=_traits(evolution)["flow"], scheme=flow._scheme,
        lumped_mass=flow._lumped, step_tolerance=evolution._step_tolerance,
    )  # fmt: skip


def write_checkpoint(evolution: "Evolution", path: Path) -> None:
    """Gather a flow's state on rank 0, and write it there. Collective."""
    flow = evolution._on_this_mesh()
    layout, past = flow._model.layout, flow._states()
    vertices, nodes = Vertices(layout.space), _owned_vertex_nodes(flow)
    local = {
        "points": vertices.points,
        "sides": vertices.sides,
        "u": np.stack([state.u[nodes] for state in past], axis=1),
    }
    if hasattr(flow, "w"):
        local["w"] = flow._dual.w[nodes] @ flow._plane.T
    arrays = {name: vertices.gather(values) for name, values in local.items()}
    arrays["steps"] = np.array([state.dt for state in past])
    arrays["multipliers"] = -flow._dual.s
    arrays |= {f"history/{name}": getattr(evolution.history, name) for name in COLUMNS}
    record = evolution._mesh_record() or {}
    arrays |= {f"mesh/{name}": np.asarray(values) for name, values in record.items()}
    description = {
        **_traits(evolution),
        "t": float(evolution.t),
        "dt": evolution.dt,
        "cells": vertices.cell_checksum(),
        "provenance": provenance_of(evolution),
    }
    on_first_rank(layout.comm, lambda: write_archive(path, description, arrays, 1))


def read_checkpoint(evolution: "Evolution", path: Path) -> Restart:
    """Read a checkpoint on rank 0, check it against a flow, and distribute it. Collective."""
    comm: MPI.Comm = evolution._comm
    traits, has_w = _traits(evolution), hasattr(evolution._on_this_mesh(), "w")
    description, arrays = on_first_rank(comm, lambda: _read(path, traits, has_w)) or ({}, {})
    shared = {name: values for name, values in arrays.items() if name not in _BY_VERTEX}
    description, shared = comm.bcast((description, shared))
    flow, adopt = evolution._flow_from(_group(shared, "mesh"))
    vertices, nodes = Vertices(flow._model.layout.space), _owned_vertex_nodes(flow)
    try:
        rows = vertices.find_in(arrays.get("points"), arrays.get("sides"), description["cells"])
    except ModelError as difference:
        raise ModelError(
            f"{path} was saved on another mesh: {difference}. Build the mesh as the saved run did."
        ) from None

    def distributed(name: str) -> Floats:
        return vertices.scatter(arrays[name][rows] if comm.rank == 0 else None)

    def vector(values: Floats) -> Floats:
        result = flow._nodes.zeros(values.shape[1])
        result[nodes] = values
        flow._nodes.update(result)
        return result

    u = distributed("u")
    past = [State(vector(u[:, k]), float(dt)) for k, dt in enumerate(shared["steps"])]
    w = vector(distributed("w") @ flow._plane) if has_w else np.zeros_like(flow._dual.w)
    # The multipliers only start the next solve, so the constraints are free to change.
    s = -shared["multipliers"]
    dual = Dual(w, s if s.shape == flow._dual.s.shape else np.zeros_like(flow._dual.s))

    def commit() -> None:
        flow._restore(past[-KEPT_STATES:], dual)
        adopt()

    return Restart(description["t"], description["dt"], _group(shared, "history"), commit)


def _traits(evolution: "Evolution") -> dict[str, Any]:
    """What a flow and its checkpoint must agree on, apart from the mesh."""
    flow = evolution._on_this_mesh()
    layout = flow._model.layout
    own_class = next(c for c in type(flow).__mro__ if c.__module__.startswith("dolfinx_nsn."))
    return {
        "flow": own_class.__name__,
        "adaptive": flow is not evolution,
        "cell": layout.mesh.topology.cell_name(),
        "shape": [int(size) for size in flow.u.ufl_shape],
        "fixed_sum": flow._model.fixed_sum is not None,
        "periodic": list(layout.periodic),
    }


def _owned_vertex_nodes(flow: "Flow") -> Any:
    layout = flow._model.layout
    return layout.nodes_of(layout.space)[: layout.space.dofmap.index_map.size_local]


def _group(arrays: Arrays, group: str) -> Arrays:
    prefix = f"{group}/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _read(path: Path, traits: dict[str, Any], has_w: bool) -> tuple[dict[str, Any], Arrays]:
    description, arrays = read_archive(path)
    for name, phrase in _TRAITS.items():
        if description.get(name) != traits[name]:
            kind = "on another mesh" if name == "cell" else "by another kind of flow"
            raise ModelError(
                f"{path} was saved {kind}. They differ in {phrase}: {description.get(name)} in "
                f"the file, {traits[name]} here. Set the flow up as the saved run did."
            )
    try:
        _check_contents(description, arrays, has_w)
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    return description, arrays


def _check_contents(description: dict[str, Any], arrays: Arrays, has_w: bool) -> None:
    """Refuse a file that has the right checksums, but that another program wrote wrongly."""
    (vertices, dimension), (states,) = arrays["points"].shape, arrays["steps"].shape
    (rows,), (integrals,) = arrays["history/time"].shape, arrays["multipliers"].shape
    width = int(np.prod(description["shape"]))
    shapes: dict[str, tuple[int, ...]] = {f"history/{name}": (rows,) for name in COLUMNS}
    shapes["history/mass"] = (rows, *(description["shape"] if rows else ()))
    shapes |= dict.fromkeys(("points", "sides"), (vertices, dimension))
    shapes |= {"u": (vertices, states, width), "steps": (states,), "multipliers": (integrals,)}
    shapes |= {"w": (vertices, width)} if has_w else {}
    for name, shape in shapes.items():
        values = arrays[name]
        if values.shape != shape or not (name.startswith("history") or np.isfinite(values).all()):
            raise ValueError(f"{name} is not a finite array of the shape {shape}")
    description.update(t=float(description["t"]), dt=float(description["dt"]))
    description["cells"] = str(description["cells"])
    t, dt = description["t"], description["dt"]
    if not (np.isfinite([t, dt]).all() and dt > 0 and arrays["steps"].min() > 0):
        raise ValueError("the time is not finite, or a step is not positive")
