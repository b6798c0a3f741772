"""How drivers pack a row of pixels into bytes."""

import math

import numpy as np

# The depths that each packing holds. None is one byte a pixel, two, or past 16 bits four.
DEPTHS = {
    None: range(8, 25),
    "mipi": (10, 12, 14),
    "lsb": range(8, 17),
    "msb": range(8, 17),
    "gige": (10, 12),
    "pisp": range(8, 17),
}
_PISP_OFFSET = 2048  # which the Raspberry Pi subtracts before it compresses


def row_bytes(width: int, bits: int, packing: str | None) -> int:
    if packing in ("lsb", "msb"):
        return math.ceil(width * bits / 8)
    pixels, length = _group(bits, packing)
    return math.ceil(width / pixels) * length


def _group(bits: int, packing: str | None) -> tuple[int, int]:
    """Return the fewest pixels that fill whole bytes, and the number of those bytes."""
    if packing is None:
        return 1, 1 if bits == 8 else 2 if bits <= 16 else 4
    pixels = 8 // math.gcd(bits, 8)
    return {"gige": (2, 3), "pisp": (8, 8)}.get(packing, (pixels, pixels * bits // 8))


def unpack(
    rows: np.ndarray, width: int, bits: int, packing: str | None, byte_order: str | None = None
) -> np.ndarray:
    """Unpack (H, bytes), which may end in padding, to (H, width) codes."""
    rows, length = rows[:, : row_bytes(width, bits, packing)], _group(bits, packing)[1]
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % length)))
    if packing is None:
        word = f"u{length}"
        return rows.view((">" if byte_order == "big" else "<") + word).astype(word, copy=False)
    groups = rows.reshape(len(rows), -1, length)
    if packing in ("lsb", "msb"):
        pixels = _bit_stream(groups, bits, packing)
    else:
        pixels = {"mipi": _mipi, "gige": _gige, "pisp": _pisp}[packing](groups, bits)
    return pixels.reshape(len(rows), -1)[:, :width]


def _bit_stream(groups: np.ndarray, bits: int, first: str = "lsb") -> np.ndarray:
    pixels = np.empty((*groups.shape[:2], groups.shape[2] * 8 // bits), np.uint16)
    for index in range(pixels.shape[2]):
        start, end = index * bits, (index + 1) * bits
        spanned = [groups[..., at] for at in range(start // 8, (end + 7) // 8)]
        word = np.zeros(groups.shape[:2], np.uint32)
        for byte in spanned if first == "msb" else reversed(spanned):
            word = word << 8 | byte
        pixels[..., index] = word >> (-end % 8 if first == "msb" else start % 8) & 2**bits - 1
    return pixels


def _mipi(groups: np.ndarray, bits: int) -> np.ndarray:
    """Unpack MIPI CSI-2: each pixel's high byte, and then a stream of their other bits."""
    count = groups.shape[2] * 8 // bits
    high = groups[..., :count].astype(np.uint16) << bits - 8
    return high | _bit_stream(groups[..., count:], bits - 8)


def _gige(groups: np.ndarray, bits: int) -> np.ndarray:
    """Unpack GigE Vision: two high bytes, with a byte between them that has a nibble for each."""
    low = _bit_stream(groups[..., 1:2], 4) & 2 ** (bits - 8) - 1
    return groups[..., ::2].astype(np.uint16) << bits - 8 | low


def _pisp(groups: np.ndarray, bits: int) -> np.ndarray:
    """Unpack PISP_COMP1: one 32-bit word for the four even pixels of eight, and one for the odd
    ones.

    A word's two lowest bits choose its quantiser. The values fill 16 bits, whatever the sensor's.
    """
    words = groups.view("<u4").astype(np.int64)[:, :, None]
    mode = words & 3
    # The three fine modes code the inner two pixels, and each outer one against its neighbour.
    base, gap = words >> 2 & 511, (words >> 11 & 127) - 64
    inner = np.concatenate([base + (-gap).clip(0), base + gap.clip(0)], 2)
    inner = np.where((mode == 2) & (base >= 384), np.concatenate([base, gap + 448], 2), inner)
    outer = (inner - 64).clip(0, np.where(mode == 2, 384, 2**16))
    outer += np.concatenate([words >> 18, words >> 25], 2) & 127
    fine = np.concatenate([outer[:, :, :1], inner, outer[:, :, 1:]], 2)
    # The coarse mode holds two pixels of 176 levels in each 15 bits.
    pairs = np.concatenate([words >> 2, words >> 17], 2) & 2**15 - 1
    coarse = np.stack([(pairs >> 8) // 11 * 16 + pairs % 16, (pairs >> 4) % 176], 3)
    levels = np.where(mode == 3, coarse.reshape(fine.shape), fine)
    # The finest and the coarsest quantiser double their step past a knee.
    step, knee = np.take([16, 64, 128, 256], mode), np.take([320, 2**16, 2**16, 94], mode)
    values = step * (levels + (levels - knee).clip(0)) + _PISP_OFFSET
    return np.rint(values / 2 ** (16 - bits)).clip(0, 2**bits - 1).astype(np.uint16)
