"""What an unknown part is taken to be, before self-calibration looks at it."""

import torch
from torch import Tensor

from csc_hdr.camera.calibration import FINEST_BITS, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.simulation import as_simulated, paper_camera
from csc_hdr.core.tensors import plainly_on_cpu

_WINDOW, _LEAST_PAIRS = 512, 12
_LEAST_CORRELATION, _MOST_CHANCE = 0.5, 0.7
_OF_THE_SIMULATOR = ("mask", "psf", "response", "sensor_range")
_DEPTHS = (8, 10, 12, 14, 16)


def with_first_guesses(capture: Capture, presumes_seeded: bool = False) -> Capture:
    """Fill the unknown parts from our simulator's camera if its seeded mask fits, or else with
    what assumes least. Floats that lie on a converter's codes get its depth.

    With `presumes_seeded`, that mask fits a picture that is too small or too clipped to tell.
    """
    sensor = capture.calibration
    with plainly_on_cpu():
        window = capture[0].crop(slice(0, _WINDOW), slice(0, _WINDOW)).detach().cpu()
        bits = sensor.bits if sensor.states("bits") else _depth_of(window.image)
        is_simulated = not sensor.states("mask") and _fits_the_seeded_mask(window, presumes_seeded)
    sensor = sensor.with_(bits=bits)
    if is_simulated:
        sensor = as_simulated(sensor)
    elif not sensor.states("mask"):
        plain = Calibration()
        guesses = {part: getattr(plain, part) for part in _OF_THE_SIMULATOR}
        sensor = sensor.holding(
            **{part: guesses[part] for part in sensor.unknown if part in guesses}
        )
    if not (sensor.states("response") or sensor.cfa) and bits == 8 and capture.shape[1] == 3:
        sensor = sensor.holding(response=paper_camera().response)
    guessed = Capture(capture.image, sensor)
    if capture.calibration.states("mask") or capture.mask.all():
        return guessed
    return guessed.holding(mask=guessed.mask * (capture.mask > 0))


def _fits_the_seeded_mask(capture: Capture, if_in_doubt: bool) -> bool:
    """Return whether the steps between neighbours follow those of the simulator's default mask."""
    lag = capture.cfa.period if capture.cfa else 1
    image = capture.image.float().mean(1)[0]
    mask = Mask().render(*image.shape).log()
    seen, expected = (plane[:, lag:] - plane[:, :-lag] for plane in (image, mask))
    is_clipped = (image[:, lag:] <= 0) | (image[:, lag:] >= 1)
    telling = (expected != 0) & ~(is_clipped & (seen == 0))
    if telling.sum() < _LEAST_PAIRS:
        return if_in_doubt
    # Neighbours may be equal because the sensor clips below full scale.
    agreement = (seen.sign() * expected.sign())[telling & (seen != 0)]
    chance = min(_MOST_CHANCE, 3 / max(1, len(agreement)) ** 0.5)
    return len(agreement) > 0 and bool(agreement.mean() > max(_LEAST_CORRELATION, chance))


def _depth_of(image: Tensor) -> int:
    for bits in _DEPTHS:
        codes = image.double() * (2**bits - 1)
        if (codes - codes.round()).abs().max() < 0.01 and len(torch.unique(codes.round())) > 2:
            return bits
    return FINEST_BITS
