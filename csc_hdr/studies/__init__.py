"""The paper's experiments, one module each, run by the scripts in `eval/`."""
