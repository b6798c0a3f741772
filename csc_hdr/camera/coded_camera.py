"""The forward model."""

import inspect
import json
import math
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture, summary_of
from csc_hdr.camera.masks import Mask, check_transmissivity, fit_mask, is_tile
from csc_hdr.camera.metering import METERINGS, Sensor, Survey, meter, meter_highlights
from csc_hdr.camera.mosaic import at_sites, check_bayer, mosaic
from csc_hdr.camera.optics import DEFAULT_PSF_SIGMA, as_psf, blur, normalise_psf
from csc_hdr.camera.response import Response
from csc_hdr.camera.timing import check_timing, mean_over, shares_of, shortest_share
from csc_hdr.core.errors import InputError, check_version
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import as_real_tensor, check_image, finite_range, has_values, repeat_to

_STATE_VERSION = 2
_PLAIN_SETTINGS = ("bits", "bayer", "dynamic_range", "metering")
_SINCE_VERSION_2 = {"coded_by": "attenuation", "align": "start"}
# The camera's name for each, and the capture's.
LEVELS = {
    "black_level": "black",
    "shot_noise": "shot_noise",
    "read_noise": "read_noise",
    "white_level": "white",
}
_FINEST_BITS = 24  # as many as float32 holds
_WORD_BITS = 16  # of integer codes whose depth is not stated


class CodedCamera(nn.Module):
    """The forward model y = f(ΩPL), which is Eq. 6 of Serrano et al. (2016).

    A call blurs (B, C, H, W) radiance, masks it, adds Poisson–Gaussian noise, clips it, applies the
    response and quantises. It is differentiable in the radiance, the mask and the PSF, straight
    through the quantiser. A mask or PSF given as an `nn.Parameter` learns; call `project` after
    each step. The mask's gradient misses the cost of clipping, so design a mask by `design_mask`.
    The `state_dict` holds every argument. The noise and the levels may be tensors that broadcast
    against the scene.

    Args:
        mask: a `Mask`, the name of one, or a (H, W) or (C, H, W) tensor or parameter. One of up
            to 16×16 is a tile, and repeats.
        psf: a Gaussian's σ in pixels, a (h, w) or (3, h, w) tensor or parameter, or None.
        response: `linear`, `srgb`, `gamma:G` or a `Response`.
        bits: 8 to 24; or None, not to quantise.
        sensor_range: (lo, hi) in the scene's units. By default each image is metered.
        dynamic_range: hi / lo when metering.
        metering: `paper` clips the fewest values; `highlights` expects the least visible error.
        shot_noise: variance of a full pixel, with full scale as 1: 1 / (full-well electrons).
        read_noise: standard deviation, with full scale as 1.
        black_level: what an unlit pixel reads, with full scale as 1. Half a code under zero is a
            converter that truncates, with no pedestal.
        white_level: where the sensor clips, with full scale as 1.
        bayer: `RGGB`, `BGGR`, `GRBG` or `GBRG` for a mosaic; with `quad-` before it, each colour
            covers 2×2 pixels.
        coded_by: `time` if the mask's levels are exposure times, so that pixels see motion
            differently; `attenuation` for filters and gains.
        align: whether such exposures share their `start`, `centre` or `end`.

    Returns:
        When called, a `Capture`, which holds the coded image and its calibration.

    Raises:
        InputError: if an argument is out of its range, or a mask does not fit the image.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> CodedCamera(bayer="RGGB")(torch.rand(2, 3, 8, 8)).shape
        torch.Size([2, 1, 8, 8])
    """

    mask: Mask | Tensor
    psf: Tensor
    black_level: Tensor | float
    white_level: Tensor | float
    shot_noise: Tensor | float
    read_noise: Tensor | float
    coded_by, align, _learns_psf = "attenuation", "start", False  # for modules pickled by 0.2

    def __init__(
        self,
        mask: Mask | str | Tensor = "four-exposure",
        *,
        psf: Tensor | float | None = DEFAULT_PSF_SIGMA,
        response: Response | str = "gamma:2.2",
        bits: int | None = 8,
        sensor_range: tuple[float, float] | Tensor | None = None,
        dynamic_range: float = 1000.0,
        metering: str = "paper",
        shot_noise: Tensor | float = 0.0,
        read_noise: Tensor | float = 0.0,
        black_level: Tensor | float = 0.0,
        white_level: Tensor | float = 1.0,
        bayer: str | None = None,
        coded_by: str = "attenuation",
        align: str = "start",
    ) -> None:
        super().__init__()
        if bits is not None and bits not in range(8, _FINEST_BITS + 1):
            raise InputError(f"bits must be from 8 to {_FINEST_BITS}, not {bits}")
        sensor_range = None if sensor_range is None else _two_numbers(sensor_range)
        if sensor_range is not None and not 0 <= sensor_range[0] < sensor_range[1] < math.inf:
            raise InputError(f"a sensor range needs 0 ≤ lo < hi, not {tuple(sensor_range)}")
        if not 1 < dynamic_range < math.inf:
            raise InputError(f"the dynamic range must be above 1, not {dynamic_range}")
        if metering not in METERINGS:
            raise InputError(f"unknown metering {metering!r}; choose from {', '.join(METERINGS)}")
        _check_levels(black_level, white_level, shot_noise, read_noise)
        check_bayer(bayer)
        check_timing(coded_by, align)
        if isinstance(mask, (str, Mask)):
            self.mask = Mask(mask) if isinstance(mask, str) else mask
        else:
            mask = as_real_tensor(mask, "a mask")
            check_transmissivity(mask)
            self._hold("mask", mask)
        # A mask of gains, as in dual ISO, may start above 1.
        learned = isinstance(mask, Tensor) and mask.requires_grad and has_values(mask)
        self._most_exposure = max(1.0, self.mask.max().item()) if learned else 1.0  # type: ignore[union-attr]
        kernel = as_psf(psf)
        self._hold("psf", psf if isinstance(psf, nn.Parameter) else kernel)
        self._learns_psf = isinstance(psf, nn.Parameter)  # in a replica, it is a plain tensor
        self.response = Response.parse(response)
        self.bits, self.bayer, self.coded_by, self.align = bits, bayer, coded_by, align
        self.sensor_range, self.dynamic_range, self.metering = sensor_range, dynamic_range, metering
        levels = (black_level, shot_noise, read_noise, white_level)
        for name, level in zip(LEVELS, levels, strict=True):
            self._hold(name, level)

    def forward(self, radiance: Tensor, *, generator: torch.Generator | None = None) -> Capture:
        """Photograph (B, C, H, W) linear radiance. Negative values count as zero.

        (B, T, C, H, W) is a stack of T sub-frames that together last as long as the longest
        exposure.
        """
        radiance = as_real_tensor(radiance, "radiance")
        if radiance.ndim == 5:
            return self.photograph(_sub_frames(radiance), generator)
        return self._record(self._focus(radiance), generator)

    def photograph(
        self, frames: Sequence[Tensor], generator: torch.Generator | None = None
    ) -> Capture:
        """Photograph a sequence of (B, C, H, W) sub-frames, one at a time."""
        light = self._mean(OnDemand(self._focus, frames), shares_of)
        return self._record(light, generator)

    def shortest_view(self, stack: Tensor | Sequence[Tensor]) -> Tensor:
        """Return the (B, C, H, W) mean that the shortest exposure sees of (B, T, C, H, W)
        sub-frames. That is the truth of a moving scene."""
        return self._mean(
            _sub_frames(stack) if isinstance(stack, Tensor) else stack, shortest_share
        )

    def _mean(self, frames: Sequence[Tensor], share: Callable[[Tensor], Tensor]) -> Tensor:
        def of_time(frame: Tensor) -> Tensor:
            return share(self._mask_for(frame)) if self.coded_by == "time" else frame.new_ones(())

        return mean_over(frames, of_time, self.align)

    def _record(self, light: Tensor, generator: torch.Generator | None) -> Capture:
        exposure, mask = self._attenuate(light)
        if self.sensor_range is not None:
            sensor_range = _as_range(self.sensor_range, exposure)
        elif self.metering == "paper":
            # Without a quantiser, gradients are exact, so they pass through the metering too.
            sensor_range = meter(exposure.detach() if self.bits else exposure, self.dynamic_range)
        else:
            sensor_range = meter_highlights(Survey.of(light, mask), self.sensor)
        return self.digitise(exposure, mask, sensor_range, generator)

    @property
    def sensor(self) -> Sensor:
        """The properties of the sensor that metering needs."""
        levels = [getattr(self, name) for name in LEVELS]
        means = (level.mean() if isinstance(level, Tensor) else level for level in levels)
        return Sensor(self.response, self.bits or _FINEST_BITS, self.dynamic_range, *means)

    def expose(self, radiance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the light that reaches each pixel, ΩPL, and the mask Ω."""
        return self._attenuate(self._focus(radiance))

    def survey(self, radiance: Tensor) -> Survey:
        """Return what `highlights` metering needs to know of a scene."""
        light = self._focus(radiance)
        return Survey.of(light, self._mask_for(light))

    def digitise(
        self,
        exposure: Tensor,
        mask: Tensor,
        sensor_range: Tensor,
        generator: torch.Generator | None = None,
        noise: tuple[Tensor, Tensor] | None = None,
    ) -> Capture:
        """Turn what `expose` gives, and a (·, 2) range, into a capture, as the sensor does.

        `noise` is each pixel's own shot and read noise, in place of the camera's.
        """
        lo, hi = sensor_range.T[..., None, None, None]
        signal = (exposure - lo) / (hi - lo)
        black, shot, read, white = (self._at_samples(name, signal) for name in LEVELS)
        shot, read = noise or (shot, read)
        if any(isinstance(level, Tensor) or level for level in (shot, read)):
            signal = _add_noise(signal, shot, read, generator, exact=self.bits is None)
        image = self.response.encode((signal + black).clamp(max=white).clamp_min(0))
        if self.bits:
            top = 2**self.bits - 1
            image = (image.detach() * top).round() / top + (image - image.detach())
        capture = self._capture(image, mask, sensor_range)
        return replace(capture, shot_noise=noise[0], read_noise=noise[1]) if noise else capture

    def interpret(self, image: Tensor, *, check: bool = True) -> Capture:
        """Attach this camera's calibration to (B, C, H, W) integer codes or floats in [0, 1].

        Without a `sensor_range`, results are in units of the sensor's saturation level. With
        `check=False`, the values are not looked at, so a device is not waited for.
        """
        image = as_real_tensor(image, "a coded image")
        check_image(image, "a coded image", values=False)
        top = 1 if image.is_floating_point() else 2 ** (self.bits or _WORD_BITS) - 1
        image = image.to(torch.float64 if image.dtype == torch.float64 else torch.float32)
        if check and has_values(image):
            least, most = finite_range(image, "a coded image")
            if least < 0 or most > top:
                kind = "floats" if top == 1 else f"{top.bit_length()}-bit codes"
                raise InputError(f"coded {kind} lie in [0, {top}], not in [{least:g}, {most:g}]")
        sensor_range = _as_range(self.sensor_range or (1 / self.dynamic_range, 1.0), image)
        return self._capture(
            image if top == 1 else image / top, self._mask_for(image), sensor_range
        )

    @torch.no_grad()
    def project(self) -> None:
        """Keep what learns physical: the mask in [0, 1], the PSF non-negative with sum 1, and noise
        above zero, where it still has a gradient."""
        if isinstance(self.mask, Tensor) and self.mask.requires_grad and self.mask.is_leaf:
            self.mask.clamp_(0, self._most_exposure)
        if isinstance(self.psf, nn.Parameter):
            self.psf.clamp_min_(torch.finfo(self.psf.dtype).tiny)
            self.psf.div_(self.psf.sum((-2, -1), keepdim=True))
        for noise in (self.shot_noise, self.read_noise):
            if isinstance(noise, nn.Parameter):
                noise.clamp_(1e-9, 0.999)

    def extra_repr(self) -> str:
        """List the mask and the PSF, and every other argument that is not at its default."""
        defaults = inspect.signature(CodedCamera).parameters
        return ", ".join(
            f"{name}={summary_of(value)}"
            for name, value in self.arguments().items()
            if isinstance(value, (Tensor, Mask, Response))
            or value != defaults[name].default
            or name == "bits"
        )

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments from which the constructor makes this camera."""
        return {name: getattr(self, name) for name in inspect.signature(CodedCamera).parameters}

    def set_mask(self, mask: Mask | Tensor) -> None:
        self._hold("mask", mask)

    def _focus(self, radiance: Tensor) -> Tensor:
        radiance = as_real_tensor(radiance, "radiance")
        check_image(radiance, "radiance")
        radiance = radiance.to(torch.promote_types(radiance.dtype, torch.float32))
        return blur(radiance.clamp_min(0), self.psf_for(radiance))

    def _attenuate(self, light: Tensor) -> tuple[Tensor, Tensor]:
        mask = self._mask_for(light)
        return mosaic(light * mask, self.bayer) if self.bayer else light * mask, mask

    def psf_for(self, image: Tensor) -> Tensor:
        psf = self.psf
        learns = self._learns_psf or psf.requires_grad or isinstance(psf, nn.Parameter)
        as_built = psf.ndim == 4 and psf.itemsize > 2 and not learns
        return psf.to(image) if as_built else normalise_psf(psf.to(image))

    def _level_for(self, name: str, image: Tensor) -> Tensor:
        level = getattr(self, name)
        if not isinstance(level, Tensor):
            return image.new_full((1, 1, 1, 1), level)
        level = level[(None,) * (4 - level.ndim)].to(image)
        if is_tile(level):
            sides = zip(image.shape[2:], level.shape[2:], strict=False)
            level = repeat_to(level, *(side if period > 1 else 1 for side, period in sides))
        shape = (image.shape[0], 3 if self.bayer else image.shape[1], *image.shape[2:])
        if level.ndim > 4 or any(a not in (1, b) for a, b in zip(level.shape, shape, strict=True)):
            raise InputError(f"a {name} of shape {tuple(level.shape)} does not fit {shape}")
        return level

    def _at_samples(self, name: str, image: Tensor) -> Any:
        if not isinstance(getattr(self, name), Tensor):
            return getattr(self, name)
        return at_sites(self._level_for(name, image), self.bayer, *image.shape[2:])

    def _mask_for(self, image: Tensor) -> Tensor:
        batch, channels, height, width = image.shape
        mask = self.mask
        if isinstance(mask, Mask):
            mask = mask.render(height, width, image.device)
        return fit_mask(mask.to(image), (batch, 3 if self.bayer else channels, height, width))

    def _capture(self, image: Tensor, mask: Tensor, sensor_range: Tensor) -> Capture:
        return Capture(
            image,
            mask=mosaic(mask, self.bayer) if self.bayer and mask.shape[1] == 3 else mask,
            psf=self.psf_for(image),
            sensor_range=sensor_range,
            response=self.response,
            bits=self.bits or _FINEST_BITS,
            bayer=self.bayer,
            coded_by=self.coded_by,
            **{field: self._level_for(name, image) for name, field in LEVELS.items()},
        )

    def _hold(self, name: str, value: Mask | Tensor | float) -> None:
        if hasattr(self, name):
            delattr(self, name)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def get_extra_state(self) -> Tensor:
        """Return the settings as bytes of JSON, since much code expects only tensors in a
        `state_dict`."""
        settings = {name: getattr(self, name) for name in (*_PLAIN_SETTINGS, *_SINCE_VERSION_2)}
        settings |= {n: getattr(self, n) for n in LEVELS if not torch.is_tensor(getattr(self, n))}
        # The oldest version that holds it, so that earlier releases read all that they can.
        older = _SINCE_VERSION_2.items() <= settings.items() and LEVELS.keys() <= settings.keys()
        settings |= {
            "version": 1 if older and self.bits else _STATE_VERSION,
            "mask": vars(self.mask) if isinstance(self.mask, Mask) else None,
            "response": vars(self.response),
            "sensor_range": self.sensor_range,
        }
        text = json.dumps(settings, default=lambda number: number.tolist())
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        settings = json.loads(bytes(state.float().round().int().tolist()))
        check_version(settings.get("version"), _STATE_VERSION, "a camera's state")
        settings = _SINCE_VERSION_2 | settings
        for name in (*_PLAIN_SETTINGS, *_SINCE_VERSION_2):
            setattr(self, name, settings[name])
        for name in LEVELS.keys() & settings.keys():
            self._hold(name, settings[name])
        self.response = Response.from_fields(settings["response"])
        self.sensor_range = settings["sensor_range"] and tuple(settings["sensor_range"])
        if settings["mask"]:
            self._hold("mask", Mask(**settings["mask"]))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        psf = state.get(prefix + "psf")
        if psf is not None and not isinstance(self.psf, nn.Parameter):
            unit = psf.ndim == 4 and (psf.sum((2, 3)) - 1).abs().max() < 1e-4
            state[prefix + "psf"] = psf if unit else normalise_psf(psf)  # it may have been learned
        for name in ("mask", "psf", *LEVELS):
            stored, held = state.get(prefix + name), getattr(self, name)
            if stored is not None and getattr(held, "shape", None) != stored.shape:
                room = torch.empty_like(stored, device=self.psf.device)
                self._hold(name, nn.Parameter(room) if isinstance(held, nn.Parameter) else room)
        if prefix + "_extra_state" not in state:  # release 0.1 stored no settings
            state[prefix + "_extra_state"] = self.get_extra_state()
        self.set_extra_state(state[prefix + "_extra_state"])  # first, as it may drop a tensor mask
        super()._load_from_state_dict(state, prefix, *args)


def _two_numbers(sensor_range: Any) -> tuple[float, float]:
    """Read (lo, hi) from a pair, an array or a tensor, such as one capture's own."""
    parts = sensor_range.flatten() if hasattr(sensor_range, "flatten") else sensor_range
    if not isinstance(parts, Sized) or len(parts) != 2:  # type: ignore[unreachable]
        raise InputError("a sensor_range is two numbers, lo and hi, for all images")
    if any(getattr(end, "requires_grad", False) for end in parts):  # type: ignore[attr-defined]
        raise InputError("a sensor_range cannot learn; scale the radiance by a parameter instead")
    return float(parts[0]), float(parts[1])  # type: ignore[index]


def _as_range(ends: tuple[float, float], like: Tensor) -> Tensor:
    """Make a (1, 2) range on the device itself, since an upload would wait for it."""
    return torch.cat([like.new_full((1, 1), end) for end in ends], 1)


def _sub_frames(stack: Tensor) -> Sequence[Tensor]:
    if stack.ndim != 5 or not stack.shape[1]:
        raise InputError(f"sub-frames must be (B, T, C, H, W), not {tuple(stack.shape)}")
    return stack.unbind(1)


def _check_levels(*levels: Tensor | float) -> None:
    black, white, shot, read = (torch.as_tensor(level, device="cpu").detach() for level in levels)
    if not all(map(has_values, (black, white, shot, read))):
        return
    levels = (shot, read, black + 1 / 255)
    if (
        not all(level.min() >= 0 for level in levels)
        or max(shot.max(), read.max(), black.max()) >= 1
    ):
        raise InputError("noise and black levels are fractions of full scale, from 0 to 1")
    if not black.max() < white.min() <= white.max() <= 1:
        raise InputError(
            f"the white level lies above black and at most at 1, not at {float(white.min()):g}"
        )


def _add_noise(
    signal: Tensor,
    shot: Tensor | float,
    read: Tensor | float,
    generator: torch.Generator | None,
    exact: bool,
) -> Tensor:
    """Add Poisson–Gaussian noise, with the Poisson part as a Gaussian. Only with `exact` does the
    gradient follow the noise's strength, which is steep in the dark."""
    if generator is None:
        draw = torch.randn(signal.shape, device=signal.device)
    else:
        draw = torch.randn(signal.shape, generator=generator, device=generator.device)
    variance = shot * (signal if exact else signal.detach()).clamp_min(0) + read**2
    return signal + variance.clamp_min(1e-30).sqrt() * draw.to(signal)
