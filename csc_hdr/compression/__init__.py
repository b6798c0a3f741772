"""HDR images as quantised sparse maps plus an offset (§5)."""

from csc_hdr.compression.codec import compress, decompress

__all__ = ["compress", "decompress"]
