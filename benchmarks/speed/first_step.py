"""Prints the seconds from before the imports to the end of a first step at 2,113 nodes."""

import time

if __name__ == "__main__":
    began = time.perf_counter()
    from mpi4py import MPI  # noqa: F401

    import dolfinx_nsn as nsn
    from benchmarks import problems

    u = problems.discs_start(problems.discs_mesh(32))
    dt, bounds = problems.DISCS_DT[2], [abs(u) <= 1]
    nsn.CahnHilliard(problems.discs_energy(u), u, dt=dt, constraints=bounds).step()
    print(time.perf_counter() - began)
