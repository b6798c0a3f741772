"""How many bits a sensor's codes have, and where they lie in the words that hold them."""

import warnings
from typing import NamedTuple

import numpy as np
from torch import Tensor

from csc_hdr.camera.calibration import FINEST_BITS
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

    @classmethod
    def of(cls, pixels: np.ndarray) -> "CodeUse":
        return cls(int(pixels.max()), int(np.bitwise_or.reduce(pixels, axis=None)), pixels.size)

    def pooled(self, other: "CodeUse") -> "CodeUse":
        return CodeUse(
            max(self.largest, other.largest), self.used | other.used, self.size + other.size
        )


def hides_its_depth(raster: Raster) -> bool:
    """Return whether pixels are words that may be wider than their codes."""
    return raster.pixels.dtype.kind in "iu" and (stored_bits(raster) or 16) >= 16


def normalised(
    raster: Raster, bits: int | None, others: CodeUse, path: PathLike
) -> tuple[Tensor, int | None]:
    """Scale pixels to [0, 1], and return them with the sensor's depth. Floats may have none.

    `others` is what the other frames of the sequence show.
    """
    image = to_tensor(raster.pixels)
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
    bits = bits or _guessed(use, path)
    return image.div_(_top_word(use, bits)), bits


def _guessed(use: CodeUse, path: PathLike) -> int:
    spare = (use.used & -use.used).bit_length() - 1
    if 2 <= spare <= 8 and use.size >= _LEAST_CODES:
        return 16 - spare
    if not 0 < use.largest < 2**14:
        return 16
    bits = max(10, use.largest.bit_length() + use.largest.bit_length() % 2)
    if use.largest != 2**bits - 1:
        message = f"{path}: no code is above {use.largest}, so {bits} bits are assumed; see `bits`"
        warnings.warn(message, InputWarning, stacklevel=4)
    return bits


def _top_word(use: CodeUse, bits: int) -> int:
    """Return full scale, for codes at the bottom of 16 bits, at their top, or over all of them."""
    if use.largest < 2**bits:
        return 2**bits - 1
    return (2**bits - 1) << (16 - bits) if use.used % 2 ** (16 - bits) == 0 else 2**16 - 1
