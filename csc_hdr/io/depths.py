"""How many bits a sensor's codes have, and where they lie in the words that hold them."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.calibration import FINEST_BITS, Calibration
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.files import PathLike
from csc_hdr.io.formats.raster import Raster
from csc_hdr.io.images import stored_bits, to_tensor

_LEAST_CODES = 64  # from which unused low bits are no chance


class CodeUse(NamedTuple):
    """What integer pixels show of their depth. The frames of a sequence pool theirs."""

    largest: int = 0
    used: int = 0  # the bits that any code sets
    size: int = 0
    shadows: float = math.inf  # a twentieth of the codes lie under this

    @classmethod
    def of(cls, pixels: np.ndarray) -> "CodeUse":
        used, shadows = np.bitwise_or.reduce(pixels, axis=None), np.percentile(pixels[::7, ::7], 5)
        return cls(int(pixels.max()), int(used), pixels.size, float(shadows))

    def pooled(self, other: "CodeUse") -> "CodeUse":
        largest, shadows = max(self.largest, other.largest), min(self.shadows, other.shadows)
        return CodeUse(largest, self.used | other.used, self.size + other.size, shadows)


def hides_its_depth(raster: Raster) -> bool:
    """Return whether pixels are words that may be wider than their codes."""
    return raster.pixels.dtype.kind in "iu" and (stored_bits(raster) or 16) >= 16


def normalised(
    raster: Raster, sensor: Calibration, others: CodeUse, path: PathLike
) -> tuple[Tensor, int | None]:
    """Scale pixels to [0, 1], and return them with the sensor's depth. Floats may have none.

    `others` is what the other frames of the sequence show.
    """
    image, bits = to_tensor(raster.pixels), sensor.stated.get("bits")
    if raster.pixels.dtype.kind == "f":
        return image, bits
    container = stored_bits(raster)
    if container is not None and container < 16:
        if container < 8 or (bits and bits > container):
            raise InputError(f"holds {container}-bit pixels, not {bits or '8 to 24'}-bit ones")
        return image.div_(2**container - 1), bits or container
    use = CodeUse.of(raster.pixels).pooled(others)
    if container == 16 and bits and bits > container:
        raise InputError(f"holds 16-bit pixels, not {bits}-bit ones")
    if container is None and bits in (None, 8) and use.largest < 2**8:
        return image.div_(2**8 - 1), 8
    if container != 16 and (use.largest >= 2**16 or (bits or 0) > 16):
        bits = bits or (20 if use.largest < 2**20 else FINEST_BITS)
        if use.largest >= 2**bits:
            raise InputError(f"holds codes up to {use.largest:,}, which {bits} bits cannot")
        return image.div_(2**bits - 1), bits
    bits = bits or _guessed(use, sensor, path)
    return image.div_(_top_word(use, bits)), bits


def _guessed(use: CodeUse, sensor: Calibration, path: PathLike) -> int:
    spare = (use.used & -use.used).bit_length() - 1
    if 2 <= spare <= 8 and use.size >= _LEAST_CODES:
        return 16 - spare
    if not 0 < use.largest < 2**14:
        return 16
    bits = max(10, use.largest.bit_length() + use.largest.bit_length() % 2)
    black = float(torch.as_tensor(sensor.black_level).detach().min())
    # With two more bits, the stated black would lie far above the shadows.
    if use.largest == 2**bits - 1 or use.shadows < 2 * black * 2**bits:
        return bits
    if _counts_in_full_scales(sensor):
        raise InputError(
            f"no code is above {use.largest}, so its depth cannot be told, and what is stated of "
            "the sensor depends on that; state `bits`"
        )
    message = f"{path}: no code is above {use.largest}, so {bits} bits are assumed; see `bits`"
    warnings.warn(message, InputWarning, stacklevel=4)
    return bits


def _counts_in_full_scales(sensor: Calibration) -> bool:
    """Return whether a wrong depth would do more than scale the result."""
    levels = (sensor.black_level, sensor.shot_noise, sensor.read_noise, 1 - sensor.white_level)
    is_a_power = sensor.response.kind in ("linear", "gamma")
    return not is_a_power or any(torch.as_tensor(level).any() for level in levels)


def _top_word(use: CodeUse, bits: int) -> int:
    """Return full scale, for codes at the bottom of 16 bits, at their top, or over all of them."""
    if use.largest < 2**bits:
        return 2**bits - 1
    return (2**bits - 1) << (16 - bits) if use.used % 2 ** (16 - bits) == 0 else 2**16 - 1
