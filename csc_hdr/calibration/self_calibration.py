"""A capture calibrates itself. Only what its data clearly contradict is changed."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.blocks import Blocks
from csc_hdr.calibration.exposures import ExposureFit, Exposures
from csc_hdr.calibration.mask_model import MaskCorrection
from csc_hdr.calibration.noise import contradicting_noise
from csc_hdr.calibration.patch_spectra import PatchSpectra
from csc_hdr.calibration.periodic_masks import find_cell
from csc_hdr.calibration.plausibility import UNRELATED_MASK
from csc_hdr.calibration.response_check import MOST_BEND, better_response
from csc_hdr.calibration.sharpness import narrower_psf
from csc_hdr.calibration.stuck_pixels import find_stuck
from csc_hdr.calibration.white_level import SAFE_SHARE, lower_white
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError, InputWarning
from csc_hdr.tensors import check_image, repeat_to

PARTS = ("mask", "black_level", "white_level", "noise", "psf", "response", "stuck_pixels")
_BLOCKS, _TRIPLETS, _PATCHES = 320, 12000, 700
_LEAST_MISFIT = 0.3  # the log of a level's error, past which the mask is hardly the stated one


@dataclass
class Correction:
    """What the data say in place of a capture's calibration. None leaves a part as it is."""

    cell: Tensor | None = None  # one period of a mask that was found
    mask: MaskCorrection | None = None
    stuck: Tensor | None = None  # (N, 3): channel, row and column
    response: Response | None = None
    black_shift: float | None = None
    white_level: float | None = None
    noise: tuple[float, float] | None = None
    psf: float | None = None
    doubts: list[str] = field(default_factory=list)

    def apply(self, capture: Capture) -> Capture:
        mask = capture.mask
        if self.cell is not None:
            mask = repeat_to(self.cell.to(mask), *capture.shape[2:])[None, None]
        if self.mask is not None:
            mask = self.mask.apply(mask)
        if self.stuck is not None:
            mask = _without(mask, self.stuck, capture.shape[1])
        return self.apply_levels(replace(capture, mask=mask))

    def apply_levels(self, capture: Capture) -> Capture:
        """All but the mask."""

        def level(value: float) -> Tensor:
            return capture.black.new_full((1, 1, 1, 1), value)

        if self.response is not None:
            white = self.response.decode(capture.response.encode(capture.white))
            capture = replace(capture, response=self.response, white=white)
        if self.white_level is not None:
            capture = replace(capture, white=level(self.white_level))
        if self.black_shift is not None:
            capture = _with_black(capture, capture.black + self.black_shift)
        if self.noise is not None:
            capture = replace(
                capture, shot_noise=level(self.noise[0]), read_noise=level(self.noise[1])
            )
        if self.psf is not None:
            capture = replace(capture, psf=as_psf(self.psf).to(capture.psf))
        return capture


def self_calibrate(
    capture: Capture, *, keep: Collection[str] = (), find_mask: bool = False
) -> Capture:
    """The capture, with whatever its own data clearly contradict put right.

    A batch is taken as frames of one camera, and gets one calibration.

    Args:
        keep: parts that stay as stated, with an `InputWarning` if the data contradict them: any of
            `mask`, `black_level`, `white_level`, `noise`, `psf`, `response` and `stuck_pixels`.
        find_mask: ignore the capture's mask, and find a periodic one.
    """
    if not isinstance(capture, Capture):
        raise InputError(
            f"expected a Capture, not {type(capture).__name__}; see CodedCamera.interpret"
        )
    keep = [keep] if isinstance(keep, str) else keep
    if unknown := sorted(set(keep) - set(PARTS)):
        raise InputError(f"cannot keep {unknown[0]!r}; choose from {', '.join(PARTS)}")
    check_image(capture.image, "a coded image")
    capture = capture.to(torch.promote_types(capture.dtype, torch.float32))
    correction = find_correction([capture[i] for i in range(len(capture))], keep, find_mask)
    for doubt in correction.doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return correction.apply(capture)


def find_correction(
    frames: Sequence[Capture], keep: Collection[str], find_mask: bool
) -> Correction:
    """One correction for some frames. Each is read twice, and none is kept in memory."""
    found = Correction()
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        count = max(8, _BLOCKS // len(frames))
        blocks = Blocks.joined(Blocks.of(frame, count) for frame in frames)
        if not _Estimator(blocks, found, keep, find_mask).run():
            return Correction(found.cell, doubts=[UNRELATED_MASK])
        if "stuck_pixels" not in keep:
            stuck = torch.cat([find_stuck(found.apply(frame)) for frame in frames]).unique(dim=0)
            found.stuck = stuck if len(stuck) else None
    return found


class _Estimator:
    """Fills in a correction part by part; each part is judged with the earlier ones put right."""

    def __init__(
        self, blocks: Blocks, found: Correction, keep: Collection[str], find_mask: bool
    ) -> None:
        self.stated, self.found, self.keep, self.find_mask = blocks, found, keep, find_mask

    def run(self) -> bool:
        """False if the mask is not this capture's at all."""
        found, reading = self.found, self.stated.reading.reshape(-1)
        if self.find_mask:
            self._find_mask()
        # Until white is known, the highest readings are not to be trusted.
        ceiling = SAFE_SHARE * float(np.quantile(reading[::5], 0.995))
        exposures = self._fit_exposures(ceiling)
        if not self.fit.follows_the_mask(exposures) or exposures.mask.flattens():
            return False
        response = better_response(self.fit, exposures, ceiling, not self.find_mask)
        if response and self._may_change("response", f"the response is {response.name}"):
            own = self.stated.capture.response
            found.response = response
            ceiling = float(response.decode(own.encode(torch.tensor(ceiling))))
            if self.find_mask:
                self._find_mask()
            exposures = self._fit_exposures(ceiling)

        white = lower_white(self._blocks())
        if white and self._may_change("white_level", f"the white level is {white:.4g}"):
            found.white_level = white
        spectra = PatchSpectra(self._blocks(), _PATCHES)
        noise = contradicting_noise(spectra)
        if noise and self._may_change("noise", "the noise is {:.2g} {:.2g}".format(*noise)):
            found.noise = noise
        exposures = self._fit_exposures(1.0, last=True)

        sigma = narrower_psf(self._blocks(), spectra)
        if sigma is not None and self._may_change(
            "psf", "the capture is sharper than its PSF allows"
        ):
            found.psf = sigma
        if response is None:
            self._doubt_the_rest(exposures)
        return True

    def _may_change(self, part: str, finding: str) -> bool:
        if part in self.keep:
            name = part.replace("_", " ").replace("psf", "PSF")
            self.found.doubts.append(f"the stated {name} is kept, but by the data {finding}")
        return part not in self.keep

    def _blocks(self, with_exposures: bool = True) -> Blocks:
        """The blocks under the correction so far."""
        found = self.found if with_exposures else replace(self.found, mask=None, black_shift=None)
        return self.stated.with_(replace(found, cell=None).apply(self.stated.capture))

    def _find_mask(self) -> None:
        capture, origins = self.stated.capture, torch.from_numpy(self.stated.origins)
        self.stated = self.stated.with_(
            replace(capture, mask=torch.ones_like(capture.image[:, :1]))
        )
        cell = self.found.cell = find_cell(self._blocks(False))
        rows, columns = (
            (origins[:, axis, None] + torch.arange(capture.shape[2 + axis])) % cell.shape[axis]
            for axis in (0, 1)
        )
        mask = cell[rows[:, :, None], columns[:, None]][:, None]
        self.stated = self.stated.with_(replace(capture, mask=mask))

    def _fit_exposures(self, ceiling: float, last: bool = False) -> Exposures:
        fit = self.fit = ExposureFit(
            self._blocks(False), _TRIPLETS if last else _TRIPLETS // 3, ceiling
        )
        always = ["levels"] if self.find_mask else []
        groups = {
            "mask": ["levels"] if self.find_mask else ["levels", "blur", "skew"],
            "black_level": ["black"],
        }
        exposures = fit.clear_changes([name for names in groups.values() for name in names], always)
        overruled = [
            part for part in groups if part in self.keep and exposures.changed & {*groups[part]}
        ]
        if last:
            black = float(self.stated.capture.black.mean()) + exposures.black
            findings = {
                "mask": "its levels are others",
                "black_level": f"the black level is {black:.4g}",
            }
            for part in overruled:
                self._may_change(part, findings[part])
        if overruled:
            free = [name for part in groups if part not in self.keep for name in groups[part]]
            exposures = fit.clear_changes(free, always)
        self.found.mask = exposures.mask if exposures.changed - {"black"} else None
        self.found.black_shift = exposures.black if "black" in exposures.changed else None
        return exposures

    def _doubt_the_rest(self, exposures: Exposures) -> None:
        name = self._blocks().capture.response.name
        if (bend := self.fit.bend(exposures)) > MOST_BEND:
            self.found.doubts.append(
                f"the response, {name}, contradicts the data by {bend:.0%}, and no named "
                "curve fits; give the camera's own as a table"
            )
        elif not self.find_mask and np.abs(exposures.mask.log_gains).max() > _LEAST_MISFIT:
            self.found.doubts.append(
                "the mask's levels are far from the stated ones; "
                f"check the mask and the response, {name}"
            )


def _with_black(capture: Capture, black: Tensor) -> Capture:
    """A black level under zero is a sensor whose lowest code lies above no light."""
    if black.numel() > 1 or black.item() >= 0:
        return replace(capture, black=black)
    lo, hi = capture.sensor_range.T
    floor = lo / (hi - lo) - black.item()
    sensor_range = torch.stack([hi * floor / (1 + floor), hi], 1)
    return replace(capture, black=torch.zeros_like(black), sensor_range=sensor_range)


def _without(mask: Tensor, stuck: Tensor, channels: int) -> Tensor:
    mask = mask.expand(-1, channels, -1, -1).clone()
    channel, row, column = stuck.to(mask.device).T
    mask[:, channel, row, column] = 0
    return mask
