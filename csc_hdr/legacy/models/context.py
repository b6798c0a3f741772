"""One look at a capture, down to 1/16 scale, which reaches across wide clipped areas."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.kernels.fusion import join
from csc_hdr.layers.convolutions import Conv, Residual, doubled
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, unshuffle
from csc_hdr.legacy.models.architecture import LegacyArchitecture

_FEATURES = 5 * UNSHUFFLED_RGB + 4


def describe(
    measurements: Measurements, start: Tensor, coarse: Tensor, detail: Tensor, dtype: torch.dtype
) -> Tensor:
    """Compute the context network's input features, none of which depends on the scene's units."""
    present = measurements.present.to(start.dtype)
    gap = start - measurements.value.clamp_min(0).add_(LOG_FLOOR).log_()
    gap = gap.neg_().clamp_min_(-4).clamp_max_(4).mul_(present)
    confidence = start.exp() / (measurements.deviation * 30).add_(1e-9)
    confidence = confidence.log1p_().to(dtype).mul_(measurements.unclipped)
    clipping = measurements.saturated.to(dtype).sub_(measurements.dark.to(dtype))
    exposure = (measurements.exposure + 1e-3).log_().add_(8).mul_(present).div_(4).sub_(2)
    level = F.interpolate(coarse * 0.3 + 0.5, scale_factor=2.0)
    sharpness = (
        measurements.psf.square().sum((2, 3), keepdim=True).log().mean(1, keepdim=True) * 0.5 + 0.7
    )
    parts = [
        detail * 2,
        *(unshuffle(plane.to(dtype)) for plane in (gap, confidence, clipping, exposure)),
        torch.cat([level, sharpness.expand_as(level[:, :1])], 1),
    ]
    return join([part.to(dtype) for part in parts])


class Context(nn.Module):
    """The encoder, which gives the first hidden state and a correction to the offset."""

    def __init__(self, sizes: LegacyArchitecture) -> None:
        super().__init__()
        width, coarse = sizes.width, sizes.coarse_width

        def block(wanted: bool) -> nn.Module:
            return Residual(coarse) if wanted else nn.Identity()

        self.enter = Conv(_FEATURES, width, 3 if sizes.version == 1 else 1, gain=1.4)
        self.down = nn.ModuleList(
            nn.Sequential(Conv(inputs, coarse, 2, stride=2), block(wanted))
            for inputs, wanted in (
                (width, sizes.version == 1),
                (coarse, True),
                (coarse, True),
            )
        )
        self.up = nn.ModuleList([block(True), block(not sizes.light)])
        self.leave = Conv(coarse, width, 1)
        self.offset = Conv(coarse, 3, gain=0.0)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        scales = [self.enter(features).relu_()]
        for down in self.down:
            scales.append(down(scales[-1]))
        coarse = scales.pop()
        for up in self.up:
            coarse = up(doubled(coarse).add_(scales.pop()))
        return doubled(self.leave(coarse)).add_(scales.pop()), self.offset(coarse)
