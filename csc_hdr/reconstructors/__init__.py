"""The modules that users call: a solver, under the checks and the estimates of its input."""
