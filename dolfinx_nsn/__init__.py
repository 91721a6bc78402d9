"""Nonsmooth Newton multigrid solvers for energies written in UFL."""

# ruff: noqa: E402

from dolfinx_nsn._environment import check as _check_environment

_check_environment()

from dolfinx_nsn import anisotropy, plot, potentials
from dolfinx_nsn._adaptivity.flow import AdaptiveFlow
from dolfinx_nsn._adaptivity.problem import AdaptiveProblem
from dolfinx_nsn._dynamics.conserved import Conserved
from dolfinx_nsn._dynamics.equilibrium import Equilibrium
from dolfinx_nsn._dynamics.fields import Governed
from dolfinx_nsn._dynamics.nonconserved import Nonconserved
from dolfinx_nsn._dynamics.rates import Dt
from dolfinx_nsn._errors import ConvergenceError, ModelError
from dolfinx_nsn._flows.flow import AllenCahn, CahnHilliard, GradientFlow
from dolfinx_nsn._meshes.hierarchy import MeshHierarchy
from dolfinx_nsn._options import Options
from dolfinx_nsn._problems.public import MinimizationProblem, SaddlePointProblem
from dolfinx_nsn._symbolic.constraints import at_least, at_most, on, simplex
from dolfinx_nsn._version import __version__ as __version__

__all__ = [
    "AdaptiveFlow",
    "AdaptiveProblem",
    "AllenCahn",
    "CahnHilliard",
    "Conserved",
    "ConvergenceError",
    "Dt",
    "Equilibrium",
    "Governed",
    "GradientFlow",
    "MeshHierarchy",
    "MinimizationProblem",
    "ModelError",
    "Nonconserved",
    "Options",
    "SaddlePointProblem",
    "anisotropy",
    "at_least",
    "at_most",
    "on",
    "plot",
    "potentials",
    "simplex",
]
