"""What a flow measured after each step."""

from array import array
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._output.files import FilePath, as_path, on_first_rank, replacing

_REALS = ("time", "energy", "mass", "dt")
_COUNTS = ("iterations", "tnnmg_iterations", "linear_iterations", "nodes")
COLUMNS = (*_REALS, *_COUNTS)


def _column(name: str, description: str) -> Any:
    return property(lambda history: history._array(name), doc=description)


class History:
    """One row for a flow's start and one for each step. It is the same on all ranks.

    Each column is a new NumPy array. In the first row, `dt` and the iteration counts are zero.
    """

    time = _column("time", "The time at the end of the step.")
    energy = _column("energy", "The discrete energy.")
    mass = _column("mass", "The integral of u; for a vector-valued u, a column for each component.")
    dt = _column("dt", "The size of the step.")
    iterations = _column("iterations", "The outer steps of the solver, as in `Report`.")
    tnnmg_iterations = _column("tnnmg_iterations", "The TNNMG steps.")
    linear_iterations = _column("linear_iterations", "The linear multigrid cycles.")
    nodes = _column("nodes", "The nodes of the mesh, with periodic twins counted once.")

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._columns = {name: array("d") for name in COLUMNS}
        self._mass_shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self._columns["time"])

    def __repr__(self) -> str:
        time = self._columns["time"]
        span = f", from t = {time[0]:g} to {time[-1]:g}" if time else ""
        return f"<History of {len(self)} rows{span}>"

    def to_csv(self, path: FilePath) -> None:
        """Write the rows, with `energy` under PFHub's name `free_energy`. Call it on all ranks.

        The masses of a vector-valued u are the columns `mass_0`, `mass_1` and so on.
        """
        target = as_path(path)

        def write() -> None:
            names = ["free_energy" if name == "energy" else name for name in COLUMNS]
            columns = [self._array(name).tolist() for name in COLUMNS]
            if self._mass_shape:
                at = names.index("mass")
                names[at : at + 1] = [f"mass_{k}" for k in range(self._mass_shape[0])]
                columns[at : at + 1] = self.mass.T.tolist()
            lines = [",".join(map(str, row)) for row in [names, *zip(*columns, strict=True)]]
            with replacing(target) as file:
                file.write("\n".join([*lines, ""]).encode())

        on_first_rank(self._comm, write)

    def _array(self, name: str) -> NDArray[Any]:
        values = np.array(self._columns[name], np.int64 if name in _COUNTS else np.float64)
        return values.reshape(-1, *self._mass_shape) if name == "mass" else values

    def _append(self, row: Mapping[str, Any]) -> None:
        self._mass_shape = np.shape(row["mass"])
        for name, column in self._columns.items():
            column.extend(np.ravel(row[name]))

    def _replace(self, columns: Mapping[str, NDArray[Any]]) -> None:
        self._mass_shape = columns["mass"].shape[1:]
        self._columns = {name: array("d", columns[name].ravel().tolist()) for name in COLUMNS}
