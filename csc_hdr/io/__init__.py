"""Files. Every command and script reads and writes through here."""

from csc_hdr.io.calibrations import read_calibration, write_calibration
from csc_hdr.io.capture_chunk import write_capture
from csc_hdr.io.captures import read_capture
from csc_hdr.io.images import read_image, write_image
from csc_hdr.io.weights import load_filters, save_filters

__all__ = [
    "load_filters",
    "read_calibration",
    "read_capture",
    "read_image",
    "save_filters",
    "write_calibration",
    "write_capture",
    "write_image",
]
