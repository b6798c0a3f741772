"""Scores, and the loop that applies them to scenes and captures."""

from csc_hdr.evaluation.metrics import score

__all__ = ["score"]
