"""What becomes of areas in which nothing was measured."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.tensors import gaussian_blur, halve


def settle_saturated(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Deep inside saturated areas, raise the guess to the highest bound nearby.

    There the blur no longer matters: a bound on blurred light is a bound on the radiance.
    Where no colour was measured, any texture is invented, so the guess is smoothed too.
    """

    def nearby_maximum(image: Tensor) -> Tensor:
        for _ in range(2):  # to cells of 4×4; pooling at full size is slower on a CPU
            image = image[..., 0::2, :].maximum(image[..., 1::2, :])
            image = image[..., 0::2].maximum(image[..., 1::2])
        return F.max_pool2d(image.to(radiance.dtype), 3, 1, 1)

    unsaturated = nearby_maximum(measurements.present & ~measurements.saturated)
    bound = nearby_maximum(measurements.value) * (1 - unsaturated)
    blind = (bound > 0).all(1, keepdim=True).to(radiance.dtype)
    cells = (halve(halve(radiance)) + LOG_FLOOR).log()
    smooth = (gaussian_blur(cells * blind, 1.5) / (gaussian_blur(blind, 1.5) + 1e-9)).exp()
    weight, weighted, floor = (
        F.interpolate(plane, scale_factor=4.0, mode="bilinear")
        for plane in (blind, blind * smooth, bound)
    )
    return torch.addcmul(weighted, 1 - weight, radiance).maximum(floor)
