"""What a checkpoint holds of a flow. docs/checkpoint-format.md describes the file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._errors import ModelError
from dolfinx_nsn._flows.checkpoint_format import VERSION, checked, is_distributed
from dolfinx_nsn._flows.stepper import Stepper
from dolfinx_nsn._output.archive import Arrays, read_archive, write_archive
from dolfinx_nsn._output.cell_values import CellValues
from dolfinx_nsn._output.files import on_first_rank
from dolfinx_nsn._output.history import COLUMNS, Table
from dolfinx_nsn._output.matching import MatchedVertices
from dolfinx_nsn._output.provenance import provenance
from dolfinx_nsn._spaces.layout import Layout
from dolfinx_nsn._stepping.clock import Clock
from dolfinx_nsn._stepping.state import KEPT_LEVELS, State, TimeLevel, Values


class Progress(NamedTuple):
    """How far a run has come. `dt` is its next step, and `history` holds the columns."""

    state: State
    clock: Clock
    dt: float
    history: Arrays

    @classmethod
    def of(cls, state: State, clock: Clock, dt: float, history: Table) -> "Progress":
        """The same, from the history's table."""
        return cls(state, clock, dt, {name: history.column(name) for name in COLUMNS})


def provenance_of(stepper: Stepper) -> dict[str, Any]:
    """What a flow's results are computed with."""
    definition = stepper.definition
    return provenance(
        stepper.comm,
        stepper.system.model.options,
        flow=definition.kind,
        scheme=stepper.system.scheme.name,
        lumped_mass=stepper.system.volume.lumped,
        step_tolerance=definition.timing.tolerance,
    )


def write_checkpoint(path: Path, stepper: Stepper, progress: Progress, mesh: Arrays | None) -> None:
    """Gather a flow's state on rank 0, and write it with the record of its mesh. Collective."""
    system, state, clock = stepper.system, progress.state, progress.clock
    vertices, nodes = MatchedVertices(system.model.layout.space), _vertex_nodes(system.model.layout)
    local = {
        "points": vertices.points,
        "sides": vertices.sides,
        "u": np.stack(
            [
                np.hstack([level.values[name][nodes] for name in system.unknowns.nodal])
                for level in state.levels
            ],
            1,
        ),
    }
    if state.potentials:
        local["w"] = np.hstack([w[nodes] for w in state.potentials.values()])
    solved = [
        level.potentials for level in takewhile(lambda old: old.potentials, state.levels[::-1])
    ]
    if solved:
        tables = [np.hstack([w[nodes] for w in potentials.values()]) for potentials in solved[::-1]]
        local["past_w"] = np.stack(tables, axis=1)
    arrays = {name: vertices.gather(values) for name, values in local.items()}
    for number, (name, field) in enumerate(system.governed.items()):
        cells = CellValues(field.function.function_space)
        tables = [cells.gather(level.values[name].ravel()) for level in state.levels]
        arrays[f"governed/{number}"] = np.stack(tables, axis=1)
    arrays["steps"] = np.array([level.dt for level in state.levels])
    arrays["multipliers"] = -state.multipliers.s
    arrays["peaks"] = np.array([state.peaks.get(name, 0.0) for name in stepper.definition.fields])
    arrays |= {f"history/{name}": column for name, column in progress.history.items()}
    arrays |= {f"mesh/{name}": np.asarray(values) for name, values in (mesh or {}).items()}
    description = {
        **_traits(stepper, mesh is not None),
        "t": float(state.t),
        "dt": progress.dt,
        "lost": clock.lost,
        "age": clock.age,
        "run": [float(clock.began), clock.until] if clock.until < inf else None,
        "past_w": len(solved),
        "cells": vertices.cell_checksum(),
        "provenance": provenance_of(stepper),
    }
    on_first_rank(stepper.comm, lambda: write_archive(path, description, arrays, VERSION))


@dataclass(frozen=True)
class Checkpoint:
    """A file that was read and fits a flow, apart from its mesh.

    Attributes:
        arrays: Its datasets. Those with a row for each vertex or cell are on rank 0 only.
    """

    path: Path
    description: Mapping[str, Any]
    arrays: Arrays

    @property
    def mesh_record(self) -> Arrays:
        """The arrays from which an adaptive flow builds its mesh."""
        return self._group("mesh")

    def progress_on(self, stepper: Stepper) -> Progress:
        """The contents, distributed over the mesh of a flow. Collective."""
        try:
            state = self._state(stepper)
        except ModelError as difference:
            raise ModelError(
                f"{self.path} was saved on another mesh: {difference}. Build the mesh and the "
                "spaces as the saved run did."
            ) from None
        saved = self.description
        clock = Clock(state.t, saved["lost"], saved["age"], *(saved["run"] or (state.t, inf)))
        return Progress(state, clock, saved["dt"], self._group("history"))

    def _state(self, stepper: Stepper) -> State:
        system, arrays, is_first = stepper.system, self.arrays, stepper.comm.rank == 0
        layout, steps = system.model.layout, arrays["steps"]
        vertices = MatchedVertices(layout.space)
        rows = vertices.find_in(
            arrays.get("points"), arrays.get("sides"), self.description["cells"]
        )

        def nodal(name: str, *level: int) -> Floats:
            values = vertices.scatter(arrays[name][rows, *level] if is_first else None)
            result = layout.nodes.zeros(values.shape[1])
            result[_vertex_nodes(layout)] = values
            layout.nodes.update(result)
            return result

        shapes = {name: fields.zeros() for name, fields in system.unknowns.nodal.items()}
        values = [_like(shapes, nodal("u", k)) for k in range(len(steps))]
        for number, (name, field) in enumerate(system.governed.items()):
            cells, size = CellValues(field.function.function_space), field.function.x.block_size
            for k, level in enumerate(values):
                table = arrays[f"governed/{number}"][:, k] if is_first else None
                level[name] = cells.scatter(table).reshape(-1, size)
        blank = system.blank_state(self.description["t"], values[-1])
        potentials = _like(blank.potentials, nodal("w")) if blank.potentials else {}
        # The multipliers only start the next solve, so the constraints are free to change.
        multipliers = blank.multipliers
        if arrays["multipliers"].shape == multipliers.s.shape:
            multipliers = multipliers._replace(s=-arrays["multipliers"])
        count = self.description["past_w"]
        solved: list[Values] = [{}] * (len(steps) - count)
        solved += [_like(blank.potentials, nodal("past_w", k)) for k in range(count)]
        levels = tuple(map(TimeLevel, values, steps.tolist(), solved))[-KEPT_LEVELS:]
        peaks = dict(zip(stepper.definition.fields, arrays["peaks"].tolist(), strict=True))
        return State(blank.t, levels, potentials, multipliers, peaks)

    def _group(self, group: str) -> Arrays:
        prefix, arrays = f"{group}/", self.arrays
        return {
            name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)
        }


def read_checkpoint(path: Path, stepper: Stepper, is_adaptive: bool) -> Checkpoint:
    """Read a checkpoint on rank 0, and check it against a flow. Collective."""
    comm, traits = stepper.comm, _traits(stepper, is_adaptive)
    width = sum(w.x.block_size for w in stepper.definition.potentials.values())
    found = on_first_rank(comm, lambda: checked(path, *read_archive(path), traits, width))
    description, arrays = found or ({}, {})
    shared = {name: values for name, values in arrays.items() if not is_distributed(name)}
    description, shared = comm.bcast((description, shared))
    return Checkpoint(path, description, arrays | shared)


def _traits(stepper: Stepper, is_adaptive: bool) -> dict[str, Any]:
    """What a flow and its checkpoint must agree on, apart from the mesh; and the fields' names."""
    definition, system, layout = stepper.definition, stepper.system, stepper.system.model.layout
    return {
        "flow": definition.kind,
        "adaptive": is_adaptive,
        "cell": layout.mesh.topology.cell_name(),
        "periodic": list(layout.periodic),
        "fields": [
            {
                "name": name,
                "kind": type(field).__name__,
                "shape": [int(size) for size in field.u.ufl_shape],
                "fixed_sum": name in system.dynamics and system.dynamics[name].place.on_simplex,
            }
            for name, field in definition.fields.items()
        ],
    }


def _vertex_nodes(layout: Layout) -> Any:
    """The node of each owned vertex."""
    return layout.nodes_of(layout.space)[: layout.space.dofmap.index_map.size_local]


def _like(model: Mapping[str, Floats], columns: Floats) -> dict[str, Floats]:
    """Columns, dealt out to arrays as wide as these."""
    parts: Iterable[Floats] = np.hsplit(columns, np.cumsum([a.shape[1] for a in model.values()]))
    return dict(zip(model, map(np.ascontiguousarray, parts), strict=False))
