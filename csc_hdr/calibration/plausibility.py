"""Catching a wrong mask, which would otherwise give convincing noise."""

import torch

from csc_hdr.camera.capture import Capture

_WINDOW = 192
_LEAST_PAIRS = 200


def mask_explains(capture: Capture) -> bool:
    """False if the steps in the mask plainly do not appear in the middle of the image.

    With the right mask, log exposure steps between neighbours as log Ω does, plus the scene's own
    texture: the slope of one on the other is about 1. With an unrelated mask it is about 0.
    """
    height, width = capture.image.shape[-2:]
    top, left = max(0, (height - _WINDOW) // 2), max(0, (width - _WINDOW) // 2)
    window = capture.detach().crop(slice(top, top + _WINDOW), slice(left, left + _WINDOW))
    lo, hi = window.sensor_range.T[..., None, None, None]
    signal = window.response.decode(window.image) - window.black
    usable = (
        (window.image > 0)
        & (window.image < 1)
        & (signal > 3 * window.read_noise)
        & (window.mask > 0)
    )
    seen = (signal + lo / (hi - lo)).clamp_min(1e-9).log()
    expected = window.mask.clamp_min(1e-9).log().expand_as(seen)

    gap = 2 if capture.bayer else 1
    totals = seen.new_zeros(3)
    for dim in (-2, -1):
        length = seen.shape[dim] - gap
        if length > 0:
            seen_step, mask_step = (
                p.narrow(dim, gap, length) - p.narrow(dim, 0, length) for p in (seen, expected)
            )
            pairs = (
                usable.narrow(dim, gap, length)
                & usable.narrow(dim, 0, length)
                & (mask_step.abs() > 0.1)
            )
            mask_step = mask_step * pairs
            totals += torch.stack(
                [(seen_step * mask_step).sum(), (mask_step**2).sum(), pairs.sum()]
            )
    agreement, energy, count = totals.tolist()
    return count < _LEAST_PAIRS or agreement > 0.3 * energy


def contradiction(capture: Capture) -> str | None:
    if mask_explains(capture):
        return None
    return "the mask does not explain this capture; check the mask and its alignment"
