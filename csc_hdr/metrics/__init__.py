"""How close an estimate is to the truth."""

from csc_hdr.metrics.scores import score

__all__ = ["score"]
