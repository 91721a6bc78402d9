"""What the models of the races share."""

import numpy as np

from benchmarks.pfhub.common import field


def stacked(functions, extra=0):
    """One function with the components of several, and then some that are zero."""
    columns = [f.x.array.reshape(-1, f.function_space.dofmap.bs) for f in functions]
    values = np.pad(np.hstack(columns), ((0, 0), (0, extra)))
    x = field(functions[0].function_space.mesh, "x", shape=values.shape[1:])
    x.x.array[:] = values.ravel()
    return x


def with_energy(flow, floor=0.0):
    """A flow and the function that measures its energy above that of the pure phases."""
    return flow, lambda: flow.energy() - floor
