"""The differentiable parts from which the solvers are built."""
