"""The forward model."""

import math

import torch
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask, check_transmissivity, fit_mask
from csc_hdr.camera.metering import meter
from csc_hdr.camera.mosaic import check_bayer, mosaic
from csc_hdr.camera.optics import DEFAULT_PSF_SIGMA, as_psf, blur
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError
from csc_hdr.tensors import check_image, has_values


class CodedCamera(nn.Module):
    """y = f(ΩPL) (Eq. 6): blur, mask, add noise, clip, apply the response, quantise.

    Differentiable in the radiance and in a tensor mask, straight through the quantiser.

    Args:
        mask: a `Mask`, the name of one, or a (H, W) or (C, H, W) tensor or parameter.
        psf: a Gaussian's σ in pixels, a (h, w) or (3, h, w) kernel, or None.
        response: `linear`, `srgb`, `gamma:G` or a `Response`.
        bits: 8 to 16.
        sensor_range: (lo, hi) in the scene's units. By default each image is metered.
        dynamic_range: hi / lo when metering.
        shot_noise: variance of a full pixel, with full scale as 1: 1 / (full-well electrons).
        read_noise: standard deviation, with full scale as 1.
        black_level: what an unlit pixel reads, with full scale as 1.
        bayer: `RGGB`, `BGGR`, `GRBG` or `GBRG` for a mosaic.

    >>> CodedCamera(bayer="RGGB")(torch.rand(2, 3, 8, 8)).image.shape
    torch.Size([2, 1, 8, 8])
    """

    psf: Tensor

    def __init__(
        self,
        mask: Mask | str | Tensor = "four-exposure",
        *,
        psf: Tensor | float | None = DEFAULT_PSF_SIGMA,
        response: Response | str = "gamma:2.2",
        bits: int = 8,
        sensor_range: tuple[float, float] | None = None,
        dynamic_range: float = 1000.0,
        shot_noise: float = 0.0,
        read_noise: float = 0.0,
        black_level: float = 0.0,
        bayer: str | None = None,
    ) -> None:
        super().__init__()
        if bits not in range(8, 17):
            raise InputError(f"bits must be from 8 to 16, not {bits}")
        if sensor_range is not None and not 0 <= sensor_range[0] < sensor_range[1] < math.inf:
            raise InputError(f"a sensor range needs 0 ≤ lo < hi, not {tuple(sensor_range)}")
        if not 1 < dynamic_range < math.inf:
            raise InputError(f"the dynamic range must be above 1, not {dynamic_range}")
        if not all(0 <= level < 1 for level in (shot_noise, read_noise, black_level)):
            raise InputError("noise and black levels are fractions of full scale, from 0 to 1")
        check_bayer(bayer)
        self.mask: Mask | Tensor
        if isinstance(mask, (str, Mask)):
            self.mask = Mask(mask) if isinstance(mask, str) else mask
        else:
            mask = torch.as_tensor(mask)
            check_transmissivity(mask)
            if isinstance(mask, nn.Parameter):
                self.mask = mask
            else:
                self.register_buffer("mask", mask)
        self.register_buffer("psf", as_psf(psf))
        self.response = Response.parse(response)
        self.bits, self.bayer = bits, bayer
        self.sensor_range, self.dynamic_range = sensor_range, dynamic_range
        self.shot_noise, self.read_noise, self.black_level = shot_noise, read_noise, black_level

    def forward(self, radiance: Tensor, *, generator: torch.Generator | None = None) -> Capture:
        """Photograph (B, C, H, W) linear radiance. Negative values count as zero."""
        exposure, mask = self.expose(radiance)
        if self.sensor_range is None:
            sensor_range = meter(exposure, self.dynamic_range)
        else:
            sensor_range = exposure.new_tensor([self.sensor_range])
        lo, hi = sensor_range.T[..., None, None, None]
        signal = self._add_noise((exposure - lo) / (hi - lo), generator) + self.black_level
        value = self.response.encode(signal.clamp(0, 1))
        top = 2**self.bits - 1
        image = (value.detach() * top).round() / top + (value - value.detach())
        return self._capture(image, mask, sensor_range)

    def expose(self, radiance: Tensor) -> tuple[Tensor, Tensor]:
        """ΩPL, the light that reaches each pixel, and the mask Ω."""
        check_image(radiance, "radiance")
        radiance = radiance.to(torch.promote_types(radiance.dtype, torch.float32))
        light = blur(radiance.clamp_min(0), self.psf)
        mask = self._mask_for(light)
        return mosaic(light * mask, self.bayer) if self.bayer else light * mask, mask

    def interpret(self, image: Tensor) -> Capture:
        """Attach this camera's calibration to (B, C, H, W) integer codes or floats in [0, 1].

        Without a `sensor_range`, results are in units of the sensor's saturation level.
        """
        check_image(image, "a coded image")
        top = 1 if image.is_floating_point() else 2**self.bits - 1
        image = image.to(torch.float64 if image.dtype == torch.float64 else torch.float32)
        if has_values(image):
            least, most = (float(extreme) for extreme in torch.aminmax(image.detach()))
            if least < 0 or most > top:
                kind = "floats" if top == 1 else f"{self.bits}-bit codes"
                raise InputError(f"coded {kind} lie in [0, {top}], not in [{least:g}, {most:g}]")
        sensor_range = image.new_tensor([self.sensor_range or (1 / self.dynamic_range, 1.0)])
        return self._capture(
            image if top == 1 else image / top, self._mask_for(image), sensor_range
        )

    def _mask_for(self, image: Tensor) -> Tensor:
        mask = self.mask.render(*image.shape[-2:]) if isinstance(self.mask, Mask) else self.mask
        shape = (len(image), 3, *image.shape[-2:]) if self.bayer else image.shape
        return fit_mask(mask.to(image), torch.Size(shape))

    def _add_noise(self, signal: Tensor, generator: torch.Generator | None) -> Tensor:
        if not (self.shot_noise or self.read_noise):
            return signal
        device = generator.device if generator else signal.device
        draw = torch.randn(signal.shape, generator=generator, device=device).to(signal)
        variance = self.shot_noise * signal.detach().clamp_min(0) + self.read_noise**2
        return signal + variance.sqrt() * draw

    def _capture(self, image: Tensor, mask: Tensor, sensor_range: Tensor) -> Capture:
        return Capture(
            image,
            mask=mosaic(mask, self.bayer) if self.bayer and mask.shape[1] == 3 else mask,
            psf=self.psf.to(image),
            sensor_range=sensor_range,
            response=self.response,
            bits=self.bits,
            bayer=self.bayer,
            black=image.new_full((1, 1, 1, 1), self.black_level),
            shot_noise=image.new_full((1, 1, 1, 1), self.shot_noise),
            read_noise=image.new_full((1, 1, 1, 1), self.read_noise),
        )
