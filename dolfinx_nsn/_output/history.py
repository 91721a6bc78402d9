"""What a flow measured after each step."""

from array import array
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_nsn._output.files import FilePath, as_path, on_first_rank, replacing

_REALS = ("time", "energy", "mass", "dt")
_COUNTS = ("iterations", "tnnmg_iterations", "linear_iterations", "nodes")
COLUMNS = (*_REALS, *_COUNTS)


class Table:
    """The rows behind a `History`.

    Args:
        mass_labels: The name in a CSV file of each entry of a row's mass.
    """

    def __init__(self, mass_labels: Sequence[str]) -> None:
        self.mass_labels = mass_labels
        self._columns = {name: array("d") for name in COLUMNS}
        self._mass_shape: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self._columns["time"])

    def column(self, name: str) -> NDArray[Any]:
        """One column, as a new array."""
        values = np.array(self._columns[name], np.int64 if name in _COUNTS else np.float64)
        return values.reshape(-1, *self._mass_shape) if name == "mass" else values

    def append(self, row: Mapping[str, Any]) -> None:
        """Add a row."""
        self._mass_shape = np.shape(row["mass"])
        for name, column in self._columns.items():
            column.extend(np.ravel(row[name]).tolist() if name == "mass" else [row[name]])

    def replace(self, columns: Mapping[str, NDArray[Any]]) -> None:
        """Drop all rows for others."""
        self._mass_shape = columns["mass"].shape[1:]
        self._columns = {name: array("d", columns[name].ravel().tolist()) for name in COLUMNS}


class History:
    """One row for a flow's start and one for each step. It is the same on all ranks.

    Each column is a new NumPy array. In the first row, `dt` and the iteration counts are zero.
    """

    @staticmethod
    def _column(name: str, description: str) -> Any:
        def column(self: "History") -> NDArray[Any]:
            return self._table.column(name)

        return property(column, doc=description)

    time = _column("time", "The time at the end of the step.")
    energy = _column("energy", "The discrete energy.")
    mass = _column("mass", "The integral of u; else a column for each field's every component.")
    dt = _column("dt", "The size of the step.")
    iterations = _column("iterations", "The outer steps of the solver, as in `Report`.")
    tnnmg_iterations = _column("tnnmg_iterations", "The TNNMG steps.")
    linear_iterations = _column("linear_iterations", "The linear multigrid cycles.")
    nodes = _column("nodes", "The nodes of the mesh, with periodic twins counted once.")

    def __init__(self, comm: MPI.Comm, table: Table) -> None:
        self._comm, self._table = comm, table

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        time = self.time
        span = f", from t = {time[0]:g} to {time[-1]:g}" if len(time) else ""
        return f"<History of {len(self)} rows{span}>"

    def to_csv(self, path: FilePath) -> None:
        """Write the rows, with `energy` under PFHub's name `free_energy`. Call it on all ranks.

        The masses of a vector-valued u are the columns `mass_0`, `mass_1` and so on. With
        several fields, they carry the fields' names, as in `mass_c` and `mass_eta_0`.
        """
        target = as_path(path)

        def write() -> None:
            names = ["free_energy" if name == "energy" else name for name in COLUMNS]
            columns = [self._table.column(name).tolist() for name in COLUMNS]
            at, labels = names.index("mass"), self._table.mass_labels
            names[at : at + 1] = labels
            columns[at : at + 1] = self.mass.reshape(len(self), len(labels)).T.tolist()
            lines = [",".join(map(str, row)) for row in [names, *zip(*columns, strict=True)]]
            with replacing(target) as file:
                file.write("\n".join([*lines, ""]).encode())

        on_first_rank(self._comm, write)
