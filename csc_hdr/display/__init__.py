"""Pictures of HDR images. Each takes (1, C, H, W) radiance and returns linear RGB in [0, 1]."""

from csc_hdr.display.gain_map import write_ultra_hdr
from csc_hdr.display.maps import (
    clipping_map,
    error_map,
    exposure_slices,
    false_colour,
    scanline_plot,
    ssim_map,
)
from csc_hdr.display.tone_mapping import Display, tone_map

__all__ = [
    "Display",
    "clipping_map",
    "error_map",
    "exposure_slices",
    "false_colour",
    "scanline_plot",
    "ssim_map",
    "tone_map",
    "write_ultra_hdr",
]
