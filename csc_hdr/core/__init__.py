"""What every other package builds on: errors, tensor operations, threads and processes."""
