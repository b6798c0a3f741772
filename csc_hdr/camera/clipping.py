"""Where a capture holds no measurement, so that any reconstruction is a guess."""

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import measure
from csc_hdr.core.tensors import any_near, in_any_channel

_STRIP_ROWS, _MOST_PIXELS = 64, 2**18


def unmeasured(capture: Capture, size: int) -> tuple[Tensor, Tensor]:
    """Flag where a colour is saturated at every sample in size × size pixels, and where it
    otherwise has no unclipped sample. Both are (B, 1, H, W)."""
    samples = measure(capture.detach())
    sites = capture.cfa.sites(samples.present) if capture.cfa else True
    all_clipped = ~any_near(samples.unclipped & sites, size)
    bright = in_any_channel(all_clipped & any_near(samples.saturated & sites, size))
    return bright, in_any_channel(all_clipped) & ~bright


def clipped_shares(capture: Capture) -> tuple[float, float]:
    """Return the shares of the picture that are too bright, and too dark, for every exposure."""
    height, width = capture.shape[2:]
    size = (
        max(9, 2 * capture.cfa.period + 1) if capture.cfa else 5
    )  # so that a window holds every level of every colour
    step = _STRIP_ROWS * max(1, height * width // _MOST_PIXELS)
    parts = []
    for top in range(0, height, step):
        strip = capture.crop(slice(top, top + _STRIP_ROWS), slice(0, width))
        # A fully clipped window's middle marks the whole window.
        parts.append(any_near(torch.cat(unmeasured(strip, size), 1), size))
    bright, dark = (
        int(flags.count_nonzero()) / flags.numel() for flags in torch.cat(parts, 2).unbind(1)
    )
    return bright, dark
