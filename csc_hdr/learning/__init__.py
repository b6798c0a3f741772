"""Learning filters and training the unrolled stages, under Lightning."""
