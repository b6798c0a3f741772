"""Frames of a clip whose data cannot have come from its sensor."""

import torch

from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import DamagedFrame

_STRIP_ROWS = 4
_MOST_UNDER_BLACK = 0.035  # of a strip; random bytes put a sixteenth there, and dead pixels fewer
_LEAST_PEDESTAL = 16  # deviations of the read noise; under that, noise reaches half of it


def check_intact(capture: Capture) -> None:
    """Raise `DamagedFrame` if rows lie far under black, or have no noise in a frame that has."""
    image, black = capture.image[0, 0], capture.black.min()
    if len(image) < _STRIP_ROWS or capture.response.kind != "linear":
        return
    strips = image[: len(image) // _STRIP_ROWS * _STRIP_ROWS].reshape(
        -1, _STRIP_ROWS * image.shape[1]
    )
    least, most = torch.aminmax(strips, dim=1)
    if black > _LEAST_PEDESTAL * max(float(capture.read_noise.max()), capture.half_code):
        under = (strips[least < black / 2] < black / 2).float().mean(1)
        if (under > _MOST_UNDER_BLACK).any():
            raise DamagedFrame("damaged: whole rows read far less than no light would")
    # A decoder that runs out of data repeats its last value. Clipping and darkness look the same.
    is_lit = (least > black + 8 * capture.half_code) & (most < 0.9 * most.max())
    if (is_lit & (least == most)).any() and (most > least).any():
        raise DamagedFrame("damaged: whole rows hold a single value")
