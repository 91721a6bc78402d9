"""The problem in u alone, node by node: sweeps, projections and line searches."""
