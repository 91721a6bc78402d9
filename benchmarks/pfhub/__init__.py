"""NIST's PFHub benchmarks, each stated as in its specification and run with default options."""

# The DOLFINx wheel finds its MPI library only after mpi4py has loaded it.
from mpi4py import MPI  # noqa: F401
