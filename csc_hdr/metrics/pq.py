"""The perceptual quantiser of SMPTE ST 2084 and ITU-R BT.2100."""

from torch import Tensor

PQ_PEAK = 10000.0  # cd/m²
REFERENCE_WHITE = 203.0  # cd/m², from ITU-R BT.2408
_M1, _M2 = 2610 / 16384, 2523 / 32
_C1, _C2, _C3 = 107 / 128, 2413 / 128, 2392 / 128


def encode_pq(luminance: Tensor) -> Tensor:
    """Encode luminance in cd/m² as a PQ signal from 0 to 1."""
    power = (luminance / PQ_PEAK).clamp(0, 1) ** _M1
    return ((_C1 + _C2 * power) / (1 + _C3 * power)) ** _M2
