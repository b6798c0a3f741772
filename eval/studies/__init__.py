"""The experiments of `study.py`, one module each, and the parts of `benchmark.py`."""
