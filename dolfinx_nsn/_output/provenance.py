"""What a result was computed with."""

import platform
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import import_module
from typing import Any

from mpi4py import MPI

from dolfinx_nsn._options import Options
from dolfinx_nsn._version import __version__

_PACKAGES = ("dolfinx", "ufl", "ffcx", "basix", "petsc4py", "mpi4py", "numpy", "scipy", "numba")


def provenance(comm: MPI.Comm, options: Options, **settings: Any) -> dict[str, Any]:
    """The versions, the options and the number of ranks, ready for JSON."""
    from petsc4py import PETSc

    versions = {"dolfinx_nsn": __version__, "python": platform.python_version()}
    versions |= {name: import_module(name).__version__ for name in _PACKAGES}
    versions["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    vendor, numbers = MPI.get_vendor()
    versions["mpi"] = f"{vendor} {'.'.join(map(str, numbers))}"
    return {
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "ranks": comm.size,
        "versions": versions,
        "options": _plain(asdict(options)),
        **_plain(settings),
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.item() if hasattr(value, "item") and not value.shape else value
    return value if isinstance(value, str | int | float | None) else str(value)
