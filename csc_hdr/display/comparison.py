"""A capture, its reconstructions and the truth, side by side."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.core.tensors import best_window
from csc_hdr.display.figures import SRGB, panels
from csc_hdr.display.tone_mapping import tone_map
from csc_hdr.metrics.scores import encode_pair, pu21_psnr


def hardest_window(estimate: Tensor, truth: Tensor, height: int, width: int) -> tuple[slice, slice]:
    """Find the window in which the estimate's perceptual error is largest."""
    size = (min(height, truth.shape[-2]), min(width, truth.shape[-1]))
    error = torch.sub(*encode_pair(estimate, truth)).abs().mean(1)
    return best_window(F.avg_pool2d(error, size, stride=8)[0], size, 8)


def comparison(capture: Capture, estimates: Mapping[str, Tensor], truth: Tensor) -> Tensor:
    """Draw whole images under one tone curve, over close-ups of the first estimate's worst part."""
    pictures = {"coded capture": SRGB.decode(capture.image.cpu())}
    for name, estimate in estimates.items():
        pictures[f"{name}, {pu21_psnr(estimate, truth):.1f} dB"] = tone_map(estimate, like=truth)
    pictures["ground truth"] = tone_map(truth)
    height, width = truth.shape[-2:]
    window = hardest_window(next(iter(estimates.values())), truth, max(1, 96 * height // width), 96)
    details = {
        f"{title.split(',')[0]}, detail": picture[(..., *window)]
        for title, picture in pictures.items()
    }
    return panels(pictures | details, columns=len(pictures))
