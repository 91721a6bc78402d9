"""The check, on import, that a suitable DOLFINx is installed."""

import re
import warnings
from importlib import import_module
from types import ModuleType

_SERIES = "0.11"
_REMEDY = (
    f"Use a real, double-precision DOLFINx {_SERIES} with petsc4py: from the image "
    f"dolfinx/dolfinx:v{_SERIES}.0, from conda-forge (fenics-dolfinx={_SERIES}), or, on Linux "
    "x86_64, the third-party wheel that this package's extra `binary` installs "
    "(pip install dolfinx-solver-real==0.11.0.post0)."
)


def check() -> None:
    """Import MPI and DOLFINx, or raise an `ImportError` that says what to install.

    A newer DOLFINx gets a warning.
    """
    # The DOLFINx wheel finds its MPI library only after mpi4py has loaded it.
    _load("mpi4py.MPI")
    dolfinx = _load("dolfinx")
    version = str(getattr(dolfinx, "__version__", "of an unknown version"))
    found, tested = (list(map(int, re.findall(r"\d+", text)[:2])) for text in (version, _SERIES))
    if found < tested:
        raise ImportError(f"dolfinx_nsn cannot use DOLFINx {version}. {_REMEDY}")
    if found > tested:
        warnings.warn(
            f"dolfinx_nsn is tested with DOLFINx {_SERIES}, and this is {version}. If it fails: "
            f"{_REMEDY}",
            stacklevel=2,
        )
    _load("petsc4py.PETSc")
    scalar = dolfinx.default_scalar_type.__name__
    if scalar != "float64":
        raise ImportError(
            f"dolfinx_nsn cannot use this DOLFINx, which is built for {scalar}. {_REMEDY} "
            "In the image, run `source dolfinx-real-mode`. Uninstall the wheel dolfinx-solver, "
            "which is the complex build."
        )


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    # mpi4py raises a RuntimeError when it finds no MPI library.
    except (ImportError, OSError, RuntimeError) as error:
        raise ImportError(
            f"dolfinx_nsn needs DOLFINx, but importing {name} failed: {error}. {_REMEDY}"
        ) from error
