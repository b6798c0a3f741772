"""The forward model."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.calibration import (
    FINEST_BITS,
    LEVELS,
    PARTS,
    Calibration,
    Level,
    calibration_of,
    summary_of,
)
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import ColourArray, at_sites
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.metering import METERINGS, Survey, meter, meter_highlights
from csc_hdr.camera.optics import blur, normalise_psf
from csc_hdr.camera.response import Response
from csc_hdr.camera.simulation import PAPER_RANGE, paper_camera, simulation_arguments
from csc_hdr.camera.timing import check_timing, mean_over, shares_of, shortest_share
from csc_hdr.core.errors import InputError, check_version
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import as_real_tensor, check_image, has_values

_STATE_VERSION = 3
_PLAIN_SETTINGS = ("bits", "dynamic_range", "metering", "coded_by", "align")
_BLANK = Calibration()


class CodedCamera(nn.Module):
    """The forward model y = f(ΩPL), which is Eq. 6 of Serrano et al. (2016).

    A call blurs (B, C, H, W) radiance, masks it, adds Poisson–Gaussian noise, clips it, applies the
    response and quantises. It is differentiable in the radiance, the mask and the PSF, straight
    through the quantiser. A mask or PSF given as an `nn.Parameter` learns; call `project` after
    each step. The mask's gradient misses the cost of clipping, so design a mask by `design_mask`.
    The `state_dict` holds every argument.

    What is left out is simulated as in the paper. But of a frame that is given to `interpret`, it
    is unknown, and no blur is undone. Only a seeded random mask shows that a frame is simulated.

    Args:
        mask: as for `Calibration`, or a parameter; by default `four-exposure`.
        dynamic_range: hi / lo when metering; by default 1000.
        metering: `paper` clips the fewest values; `highlights` expects the least visible error.
        align: whether exposures that are coded by time share their `start`, `centre` or `end`.
        **sensor: the other arguments of `Calibration`. By default the `psf` is 0.6, the `response`
            is `gamma:2.2`, there are 8 `bits`, no mosaic and no noise, and each image is metered
            for its `sensor_range`. A `psf` of None is no blur, and `bits` of None do not quantise.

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
    black_level: Level
    white_level: Level
    shot_noise: Level
    read_noise: Level

    def __init__(
        self,
        mask: Mask | str | Tensor | None = None,
        *,
        dynamic_range: float | None = None,
        metering: str = "paper",
        align: str = "start",
        **sensor: Any,
    ) -> None:
        super().__init__()
        stated = calibration_of({"mask": mask, **sensor})
        own = (paper_camera() | stated).without_dead_pixels()
        self.dynamic_range = PAPER_RANGE if dynamic_range is None else dynamic_range
        if not 1 < self.dynamic_range < math.inf:
            raise InputError(f"the dynamic range must be above 1, not {dynamic_range}")
        if metering not in METERINGS:
            raise InputError(f"unknown metering {metering!r}; choose from {', '.join(METERINGS)}")
        check_timing(own.coded_by, align)
        for name in ("mask", *LEVELS):
            self._hold(name, getattr(own, name))
        # A mask of gains, as in dual ISO, may start above 1.
        learned = isinstance(mask, Tensor) and mask.requires_grad and has_values(mask)
        self._most_exposure = max(1.0, self.mask.max().item()) if learned else 1.0  # type: ignore[union-attr]
        # In a replica, a parameter is a plain tensor.
        self._learns_psf = isinstance(sensor.get("psf"), nn.Parameter)
        self._hold("psf", sensor["psf"] if self._learns_psf else own.psf)
        self.response, self.cfa, self.coded_by = own.response, own.cfa, own.coded_by
        self.bits = None if sensor.get("bits", 8) is None else own.bits
        self.sensor_range = own.sensor_range if stated.states("sensor_range") else None
        self.metering, self.align = metering, align
        implied = ("sensor_range",) if dynamic_range else ()
        self.unstated = tuple(part for part in stated.unknown if part not in implied)

    @classmethod
    def of(cls, calibration: Calibration, **overrides: Any) -> "CodedCamera":
        """Make the camera of a calibration. What that leaves unknown is not the paper's here."""
        arguments = simulation_arguments(calibration)
        camera = cls(**arguments | overrides)
        given = calibration_of({name: overrides[name] for name in arguments if name in overrides})
        camera.unstated = tuple(part for part in calibration.unknown if not given.states(part))
        return camera

    @property
    def calibration(self) -> Calibration:
        """The sensor that is simulated. If it meters, its range is that which saturates at 1."""
        return _BLANK.with_(
            cfa=self.cfa,
            mask=self.mask,
            psf=self.psf_for(self.psf),
            response=self.response,
            bits=self.bits or FINEST_BITS,
            sensor_range=self.sensor_range or (1 / self.dynamic_range, 1.0),
            coded_by=self.coded_by,
            **{name: getattr(self, name) for name in LEVELS},
        )

    @property
    def bayer(self) -> str | Tensor | None:
        """The colour array's name; or its (3, h, w) tile, if it has none."""
        return self.calibration.bayer

    def description(self, mask: Mask | Tensor | None = None) -> Calibration:
        """Return what the camera says of frames that it is given, under its own mask or another."""
        own = self.calibration if mask is None else self.calibration.with_(mask=mask)
        unstated = [part for part in self.unstated if part != "mask" or mask is None]
        if isinstance(own.mask, Mask) and own.mask.is_random:
            # The default mask is only a guess, which a frame bears out or not.
            return own.doubting(unstated) if "mask" in unstated else own
        if "psf" in unstated:
            own = own.holding(psf=self.psf.new_ones(1, 1, 1, 1))
        if "sensor_range" in unstated and self.sensor_range is None:
            own = own.holding(sensor_range=(0.0, 1.0))
        if mask is None:
            return own.doubting(part for part in unstated if part != "bits")
        plain = {"response": _BLANK.response, "bits": FINEST_BITS}
        own = own.holding(**{part: plain[part] for part in plain if part in unstated})
        return own.doubting(part for part in unstated if part != "response")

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
            return (
                share(self.calibration.mask_over(frame))
                if self.coded_by == "time"
                else frame.new_ones(())
            )

        return mean_over(frames, of_time, self.align)

    def _record(self, light: Tensor, generator: torch.Generator | None) -> Capture:
        exposure, mask = self._attenuate(light)
        if self.sensor_range is not None:
            sensor_range = torch.cat([light.new_full((1, 1), end) for end in self.sensor_range], 1)
        elif self.metering == "paper":
            # Without a quantiser, gradients are exact, so they pass through the metering too.
            sensor_range = meter(exposure.detach() if self.bits else exposure, self.dynamic_range)
        else:
            sensor_range = meter_highlights(Survey.of(light, mask), self.calibration)
        return self.digitise(exposure, mask, sensor_range, generator)

    def expose(self, radiance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the light that reaches each pixel, ΩPL, and the mask Ω."""
        return self._attenuate(self._focus(radiance))

    def survey(self, radiance: Tensor) -> Survey:
        """Return what `highlights` metering needs to know of a scene."""
        light = self._focus(radiance)
        return Survey.of(light, self.calibration.mask_over(light))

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
        sensor = self.calibration.with_(mask=mask, sensor_range=sensor_range)
        if noise:
            sensor = sensor.with_(shot_noise=noise[0], read_noise=noise[1])
        capture = Capture(signal, sensor.with_(psf=self.psf_for(signal)))
        black, shot, read, white = (
            at_sites(getattr(capture.calibration, name), self.cfa, *signal.shape[2:])
            for name in LEVELS
        )
        if any(isinstance(one, Tensor) or one for one in (sensor.shot_noise, sensor.read_noise)):
            signal = _add_noise(signal, shot, read, generator, exact=self.bits is None)
        image = self.response.encode((signal + black).clamp(max=white).clamp_min(0))
        if self.bits:
            top = 2**self.bits - 1
            image = (image.detach() * top).round() / top + (image - image.detach())
        return capture.with_(image=image)

    def interpret(self, image: Tensor, *, check: bool = True) -> Capture:
        """Attach this camera's calibration to (B, C, H, W) integer codes or floats in [0, 1].

        Without a `sensor_range`, results are in units of the sensor's saturation level. With
        `check=False`, the values are not looked at, so a device is not waited for.
        """
        sensor = self.description()
        sensor = sensor.with_(bits=self.bits) if self.bits else sensor.doubting(["bits"])
        return Capture.of_codes(image, sensor, check=check)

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
        """List the mask and the PSF, and every other argument that was stated."""
        shown = {"mask": self.mask, "psf": self.psf} | self.arguments()
        return ", ".join(f"{name}={summary_of(value)}" for name, value in shown.items())

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments from which the constructor makes this camera."""
        stated = {part: getattr(self, part) for part in PARTS if part not in self.unstated}
        if "cfa" in stated:
            stated["bayer"] = stated.pop("cfa")
        if self.sensor_range is None and stated.pop("sensor_range", True) is None:
            stated["dynamic_range"] = self.dynamic_range
        usual = {"dynamic_range": PAPER_RANGE, "metering": "paper", "align": "start"}
        return stated | {n: getattr(self, n) for n in usual if getattr(self, n) != usual[n]}

    def set_mask(self, mask: Mask | Tensor) -> None:
        self._hold("mask", mask)
        self.unstated = tuple(part for part in self.unstated if part != "mask")

    def _focus(self, radiance: Tensor) -> Tensor:
        radiance = as_real_tensor(radiance, "radiance")
        check_image(radiance, "radiance")
        radiance = radiance.to(torch.promote_types(radiance.dtype, torch.float32))
        return blur(radiance.clamp_min(0), self.psf_for(radiance))

    def _attenuate(self, light: Tensor) -> tuple[Tensor, Tensor]:
        mask = self.calibration.mask_over(light)
        return self.cfa.sample(light * mask) if self.cfa else light * mask, mask

    def psf_for(self, image: Tensor) -> Tensor:
        psf = self.psf
        learns = self._learns_psf or psf.requires_grad or isinstance(psf, nn.Parameter)
        as_built = psf.ndim == 4 and psf.itemsize > 2 and not learns
        return psf.to(image) if as_built else normalise_psf(psf.to(image))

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
        settings = {name: getattr(self, name) for name in _PLAIN_SETTINGS}
        settings |= {n: getattr(self, n) for n in LEVELS if not torch.is_tensor(getattr(self, n))}
        settings |= {
            "version": _STATE_VERSION,
            "mask": vars(self.mask) if isinstance(self.mask, Mask) else None,
            "bayer": self.cfa and self.cfa.argument,
            "response": vars(self.response),
            "sensor_range": self.sensor_range,
            "unstated": self.unstated,
        }
        text = json.dumps(settings, default=lambda number: number.tolist())
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        settings = json.loads(bytes(state.float().round().int().tolist()))
        check_version(settings.get("version"), _STATE_VERSION, "a camera's state")
        if settings["version"] < _STATE_VERSION:
            from csc_hdr.legacy.cameras import upgraded_settings

            settings = upgraded_settings(settings)
        for name in _PLAIN_SETTINGS:
            setattr(self, name, settings[name])
        self.cfa, self.unstated = ColourArray.parse(settings["bayer"]), tuple(settings["unstated"])
        for name in settings.keys() & LEVELS:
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


def _sub_frames(stack: Tensor) -> Sequence[Tensor]:
    if stack.ndim != 5 or not stack.shape[1]:
        raise InputError(f"sub-frames must be (B, T, C, H, W), not {tuple(stack.shape)}")
    return stack.unbind(1)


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
