"""The trained solver: ADMM unrolled into a few stages."""
