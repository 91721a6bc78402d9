"""NIST's PFHub benchmarks, each stated as in its specification and run with default options."""
