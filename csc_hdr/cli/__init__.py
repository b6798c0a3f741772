"""The `csc-hdr` command, and the parts that the scripts in `train/` and `eval/` share with it.

Parsers import nothing heavy, so that `--help` answers at once.
"""
