"""The common call, the tiling and the two solvers."""
