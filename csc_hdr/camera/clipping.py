"""Where a capture holds no measurement, so that any reconstruction is a guess."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import measure

_STRIP_ROWS, _MOST_PIXELS = 64, 2**20


def unmeasured(capture: Capture, size: int) -> tuple[Tensor, Tensor]:
    """(B, 1, H, W) each: where a colour is saturated at every sample in size × size pixels, and
    where it is otherwise without an unclipped sample."""
    samples = measure(capture.detach()).in_colour()
    blind = ~_any_near(samples.unclipped, size)
    bright = (blind & _any_near(samples.saturated, size)).any(1, keepdim=True)
    return bright, blind.any(1, keepdim=True) & ~bright


def clipped_shares(capture: Capture) -> tuple[float, float]:
    """The shares of the picture that are too bright, and too dark, for every exposure."""
    height, width = capture.shape[2:]
    size = 9 if capture.bayer else 5  # so that a window holds every level of every colour
    step = _STRIP_ROWS * max(1, height * width // _MOST_PIXELS)
    parts = []
    for top in range(0, height, step):
        strip = capture.crop(slice(top, top + _STRIP_ROWS), slice(0, width))
        # A blind window's middle marks the whole window.
        parts.append(_any_near(torch.cat(unmeasured(strip, size), 1), size))
    bright, dark = torch.cat(parts, 2).float().mean((0, 2, 3)).tolist()
    return bright, dark


def _any_near(flags: Tensor, size: int) -> Tensor:
    reach = size // 2
    padded = F.pad(flags, (reach,) * 4)
    for axis in (2, 3):
        first, *others = (
            padded.narrow(axis, shift, flags.shape[axis]) for shift in range(2 * reach + 1)
        )
        padded = first.clone()
        for other in others:
            padded |= other
    return padded
