"""Reference problems, peer solvers and the programs that time them."""
