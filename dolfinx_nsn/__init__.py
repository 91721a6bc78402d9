"""Nonsmooth Newton multigrid solvers for energies written in UFL."""

from mpi4py import MPI  # noqa: F401

from dolfinx_nsn._errors import ConvergenceError, ModelError

__all__ = ["ConvergenceError", "ModelError"]
