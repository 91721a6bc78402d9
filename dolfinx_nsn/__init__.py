"""Nonsmooth Newton multigrid solvers for energies written in UFL."""

# ruff: noqa: E402

from dolfinx_nsn._environment import check as _check_environment

_check_environment()

from dolfinx_nsn import anisotropy, plot, potentials
from dolfinx_nsn._adaptivity.flow import AdaptiveFlow
from dolfinx_nsn._adaptivity.problem import AdaptiveProblem
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.allen_cahn import AllenCahn
from dolfinx_nsn._flows.cahn_hilliard import CahnHilliard
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._options import Options
from dolfinx_nsn._problems import MinimizationProblem, SaddlePointProblem
from dolfinx_nsn._symbolic.constraints import on, simplex
from dolfinx_nsn._version import __version__ as __version__

__all__ = [
    "AdaptiveFlow",
    "AdaptiveProblem",
    "AllenCahn",
    "CahnHilliard",
    "ConvergenceError",
    "MeshHierarchy",
    "MinimizationProblem",
    "ModelError",
    "Options",
    "SaddlePointProblem",
    "anisotropy",
    "on",
    "plot",
    "potentials",
    "simplex",
]
