"""Carrying a flow's state to another mesh. All calls are collective."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from dolfinx_nsn._adaptivity.transfer import MeshTransfer
from dolfinx_nsn._algebra.arrays import Floats
from dolfinx_nsn._dynamics.conservation import Conservation
from dolfinx_nsn._flows.system import System
from dolfinx_nsn._spaces.layout import Fields
from dolfinx_nsn._stepping.state import State, TimeLevel, Values

# A point on the boundary of the new mesh may lie this far outside of the old, against its size.
_PADDING = 1e-10
# A projection's error in an integral takes a small shift, against the field's size, to mend.
_PROBE, _LARGEST_SHIFT, _CHORD_STEPS = 1e-6, 0.05, 4


class Carrier:
    """Carries P1 fields by L2 projection, which keeps their integrals, and others by interpolation.

    Args:
        old: The equations on the old mesh.
        new: Those on the new one.
        transfer: The transfer between the meshes.
        volumes: The volume of each new leaf.
    """

    def __init__(self, old: System, new: System, transfer: MeshTransfer, volumes: Floats) -> None:
        self._old, self._new, self._transfer, self._volumes = old, new, transfer, volumes

    def state(self, state: State, *others: Values) -> tuple[State, list[Values]]:
        """A state on the new mesh, and further values of its fields."""
        carried = self._values([*(level.values for level in state.levels), *others])
        levels = [TimeLevel(v, level.dt) for level, v in zip(state.levels, carried, strict=False)]
        return self.with_duals(replace(state, levels=tuple(levels)), state), carried[len(levels) :]

    def with_duals(self, state: State, source: State) -> State:
        """A state on the new mesh, with the dual unknowns of one on the old."""
        potentials = {name: self._transfer.interpolate(w) for name, w in source.potentials.items()}
        multipliers = source.multipliers._replace(w=self._new.model.nodes.zeros(0))
        return replace(state, potentials=potentials, multipliers=multipliers)

    def _values(self, levels: Sequence[Values]) -> list[Values]:
        columns = {name: self._field(name, [level[name] for level in levels]) for name in levels[0]}
        carried = [{n: arrays[k] for n, arrays in columns.items()} for k in range(len(levels))]
        pairs = zip(carried, levels, strict=True)
        return [with_contents(self._new, new, contents(self._old, old)) for new, old in pairs]

    def _field(self, name: str, arrays: Sequence[Floats]) -> list[Floats]:
        if name in self._new.governed:
            return self._governed(name, arrays)
        projected, dynamics = self._projected(arrays), self._new.dynamics[name]
        if not isinstance(dynamics, Conservation):
            return projected
        return [self._conserved(dynamics, *pair) for pair in zip(arrays, projected, strict=True)]

    def _projected(self, vectors: Sequence[Floats]) -> list[Floats]:
        lumped = self._new.volume.lumped
        together = self._transfer.project(np.hstack(vectors), self._volumes, lumped=lumped)
        return [np.ascontiguousarray(part) for part in np.hsplit(together, len(vectors))]

    def _conserved(self, dynamics: Conservation, old: Floats, u: Floats) -> Floats:
        """A projection with the weighted mass of the old values; within the bounds if need be.

        Where the mobility vanishes, a step could not remove what lies beyond a bound.
        """
        model, masses, slots = self._new.model, dynamics.masses, dynamics.place.slots
        capacity = masses.of(np.ones_like(u))
        if model.reading.weight is not None:
            nodes = self._old.model.nodes
            mass = nodes.sum(self._old.model.volumes[: nodes.owned] @ old[: nodes.owned])
            u = u + (mass - masses.of(u).sum(axis=0)) / capacity.sum(axis=0)
        if isinstance(dynamics.mobility.expression, fem.Constant):
            return u
        whole = model.fields.zeros()
        whole[:, slots] = u
        feasible = np.ascontiguousarray(model.projected(whole)[:, slots])
        size = model.nodes.max(np.abs(u).max(initial=0.0))
        masses.restore(feasible, u, size)
        return feasible if (np.abs(masses.of(feasible - u)) <= 1e-14 * size * capacity).all() else u

    def _governed(self, name: str, arrays: Sequence[Floats]) -> list[Floats]:
        systems = self._old, self._new
        old, new = (fem.Function(s.governed[name].function.function_space) for s in systems)
        if self._new.governed[name].is_linear_lagrange:
            source = Fields(self._old.model.layout, [old.function_space]).nodes[0]
            target = Fields(self._new.model.layout, [new.function_space]).nodes[0]
            vectors = [self._old.model.nodes.zeros(array.shape[1]) for array in arrays]
            for vector, array in zip(vectors, arrays, strict=True):
                vector[source] = array
                self._old.model.nodes.update(vector)
            return [vector[target] for vector in self._projected(vectors)]
        layout = self._new.model.layout
        cells = np.arange(layout.owned_cells, dtype=np.int32)
        places = fem.create_interpolation_data(
            new.function_space, old.function_space, cells, padding=_PADDING * layout.diameter
        )
        result = []
        for array in arrays:
            old.x.array[:] = array.ravel()
            new.interpolate_nonmatching(old, cells, places)
            new.x.scatter_forward()
            result.append(new.x.array.reshape(-1, array.shape[1]).copy())
        return result


def contents(system: System, values: Values) -> dict[str, float]:
    """The integrals of the nonlinear expressions that the governed equations conserve."""
    found = {name: field.content(values) for name, field in system.governed.items()}
    return {name: content for name, content in found.items() if content is not None}


def with_contents(system: System, values: Values, wanted: Mapping[str, float]) -> Values:
    """Some values, with governed fields shifted so that those integrals are as wanted."""
    for name, content in wanted.items():
        values = _with_content(system, name, values, content)
    return values


def _with_content(system: System, name: str, values: Values, wanted: float) -> Values:
    field, size = system.governed[name], system.unknowns.largest(name, values[name]) or 1.0

    def shifted(share: float) -> Values:
        return {**values, name: values[name] + share * size}

    def defect(share: float) -> float:
        return (field.content(shifted(share)) or 0.0) - wanted

    share, left = 0.0, defect(0.0)
    slope = (defect(_PROBE) - left) / _PROBE
    for _ in range(_CHORD_STEPS):
        if not abs(left) < _LARGEST_SHIFT * abs(slope):
            return values
        share -= left / slope
        left = defect(share)
    return shifted(share)
