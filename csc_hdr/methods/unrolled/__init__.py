"""ADMM unrolled into a few trained stages."""
