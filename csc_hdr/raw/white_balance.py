"""White balance for a light of a known temperature, or for the light that a picture shows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from csc_hdr.baselines.interpolation import Interpolation
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.raw.development import Development
from csc_hdr.raw.nominal import ceiling_of

Gains = tuple[float, ...]
Light = float | Gains  # a temperature in kelvin; or gains, for a camera with no matrix

KELVIN = (2000, 25000)
_LIKELY_KELVIN = range(2500, 8001, 50)
_PATCH = 8  # pixels
_UNCLIPPED, _BRIGHTEST = 0.7, 0.95  # of the ceiling; and the rank past which a patch counts no more
# A DNG's two calibrations: the tags of its matrix, of its correction and of its light.
_CALIBRATIONS = ((50721, 50723, 50778), (50722, 50724, 50779))
_ANALOG_BALANCE = 50727
# By Exif's numbers: standard light A, tungsten of two kinds, fluorescent, D50, D55 and D75.
_ILLUMINANTS = {17: 2856, 3: 2856, 24: 3200, 2: 4150, 23: 5003, 20: 5503, 22: 7504}
_D65 = 6504


def gains_under(kelvin: float, from_xyz: np.ndarray) -> Gains:
    neutral = (from_xyz @ _white_of(kelvin)).clip(0.02)
    return tuple((neutral[1] / neutral).tolist())


def balanced(development: Development, tags: RawTags, light: Light) -> Development:
    if not isinstance(light, tuple):
        if (matrix := _matrix_under(light, development, tags)) is None:
            raise InputError(
                "has no matrix that relates its colours to a temperature; give `white_balance` as "
                'three gains, or `white_balance="auto"`'
            )
        light = gains_under(light, matrix)
    return development.with_colours(light, None)


def estimate_light(captures: Iterable[Capture], development: Development, tags: RawTags) -> Light:
    """Take the bright parts of some captures for grey on average (Finlayson and Trezzi 2004).

    With a camera's matrix, the light is held to those of daylight and of hot bodies. So a lawn or a
    painted wall tints the picture far less.
    """
    patches = np.concatenate([np.empty((0, 3)), *map(_patches, captures)])
    brightness = patches.mean(1, keepdims=True)
    if not len(patches) or brightness.max() <= 0:
        return development.white_balance or (1.0, 1.0, 1.0)
    most = np.quantile(brightness, _BRIGHTEST) + 1e-12
    grey = np.sqrt(np.mean((patches / np.maximum(brightness, most)) ** 2, 0)).clip(1e-6)
    if _matrix_under(_D65, development, tags) is None:
        return tuple((grey[1] / grey).round(3).tolist())
    tints = [
        np.log(grey * balanced(development, tags, kelvin).white_balance).std()
        for kelvin in _LIKELY_KELVIN
    ]
    return _LIKELY_KELVIN[np.argmin(tints)]


@torch.no_grad()
def _patches(capture: Capture) -> np.ndarray:
    """Return the (N, 3) colours of small patches in which nothing clips."""
    light = Interpolation(check=False)(capture)
    side = min(_PATCH, *light.shape[2:])
    means, peaks = (
        pool(light, side).permute(0, 2, 3, 1).reshape(-1, 3).numpy()
        for pool in (F.avg_pool2d, F.max_pool2d)
    )
    return means[(peaks < _UNCLIPPED * np.array(ceiling_of(capture))).all(1)]


def _matrix_under(kelvin: float, development: Development, tags: RawTags) -> np.ndarray | None:
    """Return the matrix from XYZ to the camera. A DNG's two are blended by inverse temperature."""

    def numbers(code: int, default: np.ndarray) -> np.ndarray:
        parts = tags.main.get(code, (0, ()))[1]
        if len(parts) != 2 * default.size:
            return default
        return np.divide(parts[::2], parts[1::2]).reshape(default.shape)

    by_mired = {}
    for matrix, correction, illuminant in _CALIBRATIONS:
        if (own := numbers(matrix, np.zeros((3, 3)))).any():
            mired = 1e6 / _ILLUMINANTS.get(tags.main.get(illuminant, (0, (0,)))[1][0], _D65)
            by_mired[mired] = numbers(correction, np.eye(3)) @ own
    if not by_mired:
        return development.from_xyz
    cold, warm = min(by_mired), max(by_mired)
    share = np.interp(1e6 / kelvin, (cold, warm), (0, 1))
    blend = (1 - share) * by_mired[cold] + share * by_mired[warm]
    return numbers(_ANALOG_BALANCE, np.ones(3))[:, None] * blend


def _white_of(kelvin: float) -> np.ndarray:
    """Return the XYZ of CIE daylight; or, under 4000 K, of a black body (Kim et al. 2002)."""
    inverse = 1000 / np.clip(kelvin, *KELVIN)
    if kelvin < 4000:
        x = np.polyval([-0.2661239, -0.2343589, 0.8776956, 0.179910], inverse)
        y = np.polyval([-0.9549476, -1.37418593, 2.09137015, -0.16748867], x)
    else:
        warm, cold = [-4.607, 2.9678, 0.09911, 0.244063], [-2.0064, 1.9018, 0.24748, 0.23704]
        x = np.polyval(warm if kelvin <= 7000 else cold, inverse)
        y = np.polyval([-3, 2.87, -0.275], x)
    return np.array([x / y, 1, (1 - x - y) / y])


def parse_balance(value: Any) -> tuple[Gains | None, float | str | None]:
    """Split a user's white balance into three gains, or else a temperature or `auto`."""
    parts = [] if value is None else np.ravel(value).tolist()
    if len(parts) != 1:
        return tuple(parts) or None, None
    if parts[0] != "auto" and not (np.isreal(parts[0]) and KELVIN[0] <= parts[0] <= KELVIN[1]):
        raise InputError(
            "`white_balance` is three gains, a temperature from {} to {} kelvin, or auto".format(
                *KELVIN
            )
        )
    return None, parts[0]
