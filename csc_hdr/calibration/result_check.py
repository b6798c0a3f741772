"""Checking a result against its capture, with no truth."""

import warnings
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.calibration.diagnostics import Diagnostic
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.adaptive import follows_the_scene
from csc_hdr.calibration.exposure.tiles import LONGEST_PERIOD
from csc_hdr.calibration.plausibility import check_exactly
from csc_hdr.calibration.unknowns import Estimator
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.masks import tile_of
from csc_hdr.camera.measurements import LOG_FLOOR
from csc_hdr.camera.optics import blur, one_if_all_equal
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import plainly_on_cpu

MOST_MISFIT, MOST_PATTERN = 0.14, 0.03
NOT_FINITE = Diagnostic("the result is not finite", "method")
_BLOCKS, _LEAST_BLOCKS, _LEAST_SIDE, _RIM = 72, 6, 16, 2
_MOST_BLOCKS = 0.8  # the share that must show a fault; or, for shadows, may not
_FOREIGN = 0.25  # the weight of a frequency that is not the camera's, as of a scene's brickwork
_PERIODS = range(1, LONGEST_PERIOD + 1)
_FREQUENCIES = np.array(sorted({Fraction(k, p) for p in _PERIODS for k in range(p)}), float)


@dataclass(frozen=True)
class ResultCheck:
    """What `check_result` found. `str` gives it as a sentence.

    Attributes:
        misfit: by what share the result, photographed again, misses the capture beyond its noise.
        pattern: the RMS contrast of the mask's or the mosaic's pattern in the result. Another
            periodic one may be the scene's, and counts a quarter.
        diagnostic: None if all is well; otherwise what is wrong, its likely cause, and a remedy.
    """

    misfit: float
    pattern: float
    diagnostic: Diagnostic | None = None

    @property
    def passed(self) -> bool:
        return self.diagnostic is None

    def __str__(self) -> str:
        figures = f"a misfit of {self.misfit:.1%} and a pattern of {self.pattern:.1%}"
        return str(self.diagnostic or f"the result fits its capture, with {figures}")


def check_result(capture: Capture, radiance: Tensor) -> ResultCheck:
    """Photograph a result again and compare; and look for the mask's pattern left in it.

    The calibration is also held against the capture itself, since a result can fit its capture
    under a wrong black level, an unstated mask or too wide a PSF. These tests use some blocks of
    32×32 pixels, so their time hardly depends on the picture's size. Every value must be finite.

    Args:
        capture: what was reconstructed.
        radiance: (B, C, H, W) in the scene's units, by any method and on any device.

    Returns:
        A report with `passed`, `misfit` and `pattern`; for a batch, that of its worst image.

    Raises:
        InputError: if the radiance has not the shape of the capture's scene.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera, check_result
        >>> scene = torch.linspace(0.1, 2, 128).expand(1, 3, 96, 128)
        >>> capture = CodedCamera()(scene)
        >>> check_result(capture, scene).passed, check_result(capture, scene / 2).passed
        (True, False)
    """
    if not isinstance(capture, Capture) or not isinstance(radiance, Tensor):
        raise InputError("check_result takes a Capture, and its reconstruction as a tensor")
    if radiance.shape != capture.scene_shape:
        raise InputError(
            f"this capture's radiance is {capture.scene_shape}, not {tuple(radiance.shape)}"
        )
    capture = capture.detach().cpu().to(torch.float32)
    if capture.calibration.unknown:
        with warnings.catch_warnings(action="ignore"):
            capture = Estimator()(capture, is_plain=False)
    reports = [_check_image(capture[n], radiance[n : n + 1]) for n in range(len(capture))]
    return max(
        reports,
        key=lambda one: (not one.passed, one.misfit / MOST_MISFIT + one.pattern / MOST_PATTERN),
    )


def _check_image(capture: Capture, radiance: Tensor) -> ResultCheck:
    report = check_blocks(blocks_to_check(capture), radiance)
    if not np.isfinite(report.misfit):
        return report
    with plainly_on_cpu():
        faults = [one for one in check_exactly([capture]).diagnostics if one.fails]
    return replace(report, diagnostic=faults[0]) if faults else report


def blocks_to_check(capture: Capture) -> Blocks:
    """Copy out all that the check needs of one capture, whose memory a solver may then take."""
    with plainly_on_cpu():
        return Blocks.of(capture.to(torch.promote_types(capture.dtype, torch.float32)), _BLOCKS)


def check_blocks(blocks: Blocks, radiance: Tensor) -> ResultCheck:
    with plainly_on_cpu():
        if not torch.stack(torch.aminmax(radiance.detach())).isfinite().all():
            return ResultCheck(np.inf, np.inf, NOT_FINITE)
        sharp, blurred = _windows(blocks, radiance.detach())
        if min(blocks.shape[2:]) < _LEAST_SIDE or (blocks.is_blank and _is_black(blocks, sharp)):
            return ResultCheck(0.0, 0.0)
        # A method that does not undo the blur has not therefore failed.
        misfit = min(
            _misfit(blocks, light) for light in {id(x): x for x in (sharp, blurred)}.values()
        )
        steady, varying = _patterns(blocks, sharp)
    pattern, is_timed = max(steady, varying), blocks.capture.coded_by == "time"
    if pattern > MOST_PATTERN:
        moved = steady <= MOST_PATTERN and not is_timed
        likely = "something moved or flickered" if moved else "the calibration is wrong"
        finding = f"a pattern of {pattern:.0%} is left in the result; probably {likely}"
        return ResultCheck(misfit, pattern, Diagnostic(finding, "coded_by" if moved else "pattern"))
    if misfit > MOST_MISFIT:
        likely = "its shortest exposure misleads" if is_timed else "the PSF or the noise is wrong"
        finding = f"the result misses its capture by {misfit:.0%}; probably {likely}"
        return ResultCheck(misfit, pattern, Diagnostic(finding, "still" if is_timed else "misfit"))
    return ResultCheck(misfit, pattern)


def _is_black(blocks: Blocks, radiance: Tensor) -> bool:
    lo, hi = blocks.capture.sensor_range[0].tolist()
    return float(radiance.mean()) < 3 * (hi - lo) * float(np.sqrt(np.median(blocks.light_variance)))


def _windows(blocks: Blocks, radiance: Tensor) -> tuple[Tensor, Tensor]:
    """Cut the blocks out of the result, as it is and blurred by the PSF."""
    psf, places = one_if_all_equal(blocks.capture.psf), []
    reach = [side // 2 for side in psf.shape[2:]]
    for axis, side in enumerate(blocks.frame):
        around = torch.arange(-reach[axis], blocks.shape[2 + axis] + reach[axis])
        place = (torch.from_numpy(blocks.origins[:, [axis]]) + around) % (2 * side)
        places.append(place.minimum(2 * side - 1 - place).to(radiance.device))
    wide = radiance[0][:, places[0][:, :, None], places[1][:, None]].transpose(0, 1).float().cpu()
    rows, columns = (slice(r, r + n) for r, n in zip(reach, blocks.shape[2:], strict=True))
    sharp = wide[..., rows, columns]
    return sharp, blur(wide, psf)[..., rows, columns] if any(reach) else sharp


def _misfit(blocks: Blocks, light: Tensor) -> float:
    """Measure the misfit of samples in the median block, or of an exposure's mean in worse ones."""
    capture, axes, present = blocks.capture, (1, 2, 3), blocks.mask > 0
    read = np.minimum(blocks.reading, blocks.at_samples(capture.white))
    error = capture.response.decode(capture.expected_image(light)).numpy() - read
    noise = 3 * np.sqrt(blocks.light_variance) * blocks.mask
    scale = np.abs(read - blocks.zero) + noise + LOG_FLOOR
    shortest = blocks.shortest

    def share(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        return np.abs((values * among).sum(axes)) / ((scale * among).sum(axes) + 1e-12)

    # What moved differs between exposures sample by sample, but hardly in a block's mean.
    single = share(
        (np.abs(error) - noise).clip(0), shortest if capture.coded_by == "time" else present
    )
    means = np.maximum(share(error, shortest), share(error, blocks.longest))
    return float(max(np.median(single), np.quantile(means, _MOST_BLOCKS)))


def _patterns(blocks: Blocks, radiance: Tensor) -> tuple[float, float]:
    """Measure the periodic contrast that most blocks share in phase, and the mask's own."""
    # Where the shortest exposure clips, any result is a guess.
    blown = (blocks.shortest & (blocks.clipping > 0)).sum((1, 2, 3))
    kept = np.flatnonzero(blown <= blocks.shortest.sum((1, 2, 3)) / 10)
    if len(kept) < _LEAST_BLOCKS:
        return 0.0, 0.0
    blocks, radiance = blocks[kept], radiance[kept]
    # Under the floor and the noise of the most exposed samples, no pattern can be seen.
    lo, hi = blocks.capture.sensor_range[0].tolist()
    floor = (hi - lo) * (LOG_FLOOR / blocks.mask.max() + 3 * np.sqrt(blocks.light_variance.min()))
    detail = _detail(radiance.clamp_min(0) + float(floor))
    mask = _detail(blocks.capture.mask + 1e-3 * blocks.capture.mask.max())
    along_mask = (detail * mask).mean((2, 3)) / (np.sqrt((mask**2).mean((2, 3))) + 1e-3)
    along_mask = along_mask * (not follows_the_scene(blocks))  # its edges are then the scene's

    down, across = (
        np.exp(
            -2j * np.pi * _FREQUENCIES[:, None] * (places.squeeze((1, axis))[:, None, _RIM:-_RIM])
        )
        for places, axis in zip(blocks.places, (3, 2), strict=True)
    )
    waves = down[:, None].astype("c8") @ detail @ across[:, None].astype("c8").swapaxes(2, 3)
    waves = waves * np.where(_own_frequencies(blocks), 1, _FOREIGN)
    waves = waves.reshape(*detail.shape[:2], -1)[..., 1:] / detail[0, 0].size
    # A wrong black shows only in the shadows, and a wrong white only in the highlights.
    by_light = np.argsort(radiance.mean((1, 2, 3)).numpy())
    groups = [g for g in (by_light, *np.array_split(by_light, 3)) if len(g) >= _LEAST_BLOCKS * 2]
    steady = max(
        float(np.sqrt((_shared(amplitudes[group]) ** 2).sum(1)).max())
        for amplitudes in (waves, along_mask[..., None])
        for group in groups or [by_light]
    )
    varying = float(np.median(np.abs(along_mask), 0).max())
    # A method that keeps the samples' noise has a little bias with it, which the noise hides.
    hidden = float(np.median(detail.std((2, 3)))) / 10
    return max(0.0, steady - hidden), max(0.0, varying - hidden)


def _own_frequencies(blocks: Blocks) -> np.ndarray:
    """Flag the (down, across) frequencies at which the mask and the mosaic repeat together."""
    # The median leaves out missing pixels, where the blocks have the mask in one phase.
    tile = tile_of(blocks.capture.mask.median(0).values).shape[1:]
    if max(tile) > LONGEST_PERIOD:
        tile = tile_of(blocks.capture.mask[0]).shape[1:]
    own = (side if side <= LONGEST_PERIOD else 1 for side in tile)
    cycles = (_FREQUENCIES * np.lcm(side, colour_period(blocks.capture.cfa)) for side in own)
    return np.outer(*(np.isclose(count, count.round()) for count in cycles))


def _detail(image: Tensor) -> np.ndarray:
    level = image.log()
    detail = level[..., _RIM:-_RIM, _RIM:-_RIM] - F.avg_pool2d(level, 2 * _RIM + 1, 1)
    return detail.clamp(-1, 1).numpy()


def _shared(amplitudes: np.ndarray) -> np.ndarray:
    """Return the part of each complex amplitude that most blocks have in common."""
    mean = amplitudes.mean(0)
    in_phase = (amplitudes * mean.conj()).real / (np.abs(mean) + 1e-12)
    return np.quantile(in_phase, 1 - _MOST_BLOCKS, axis=0, method="lower").clip(0)
