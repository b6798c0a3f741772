"""From linear light to a video's limited-range YCbCr, by ITU-R BT.2100 and BT.709."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.response import Response
from csc_hdr.metrics.pq import PQ_PEAK, REFERENCE_WHITE, encode_pq

_LEAST_SIDE = 32  # that x265 takes
_HLG_A, _HLG_B, _HLG_C = 0.17883277, 0.28466892, 0.55991073
_HLG_WHITE = 0.26496256  # the scene light whose signal is 75%, as ITU-R BT.2408 has it
_HLG_KNEE = 0.5  # of its peak; brighter light is rolled off


class Signal(NamedTuple):
    encode: Callable[[Tensor], Tensor]  # from light with reference white at 1
    luma: tuple[float, float, float]
    tags: dict[str, int]  # by the numbers of ITU-T H.273

    def planes(self, picture: Tensor, bits: int, halves_rows: bool) -> list[np.ndarray]:
        """Encode (1, C, H, W) light. Chroma is sited on the even pixels, so sides are made even."""
        rows, columns = (max(side % 2, _LEAST_SIDE - side) for side in picture.shape[2:])
        picture = F.pad(picture, (0, columns, 0, rows), "replicate") if rows or columns else picture
        red, green, blue = self.encode(picture)[0].expand(3, -1, -1)
        luma = self.luma[0] * red + self.luma[1] * green + self.luma[2] * blue
        differences = [(blue - luma) / (1 - self.luma[2]), (red - luma) / (1 - self.luma[0])]
        chroma = torch.stack(differences) / 2
        for axis in (2, 1) if halves_rows else (2,):
            even, odd = chroma.unflatten(axis, (-1, 2)).unbind(axis + 1)
            earlier = odd.narrow(axis, 0, odd.shape[axis] - 1)
            chroma = even / 2 + (torch.cat([odd.narrow(axis, 0, 1), earlier], axis) + odd) / 4
        levels = (16 + 219 * luma, *(128 + 224 * chroma))
        return [(level * 2 ** (bits - 8) + 0.5).short().numpy() for level in levels]


def _pq(light: Tensor) -> Tensor:
    luminance = light * REFERENCE_WHITE
    # All colours are limited alike, which keeps the hue.
    return encode_pq(luminance / (luminance.amax(1, keepdim=True) / PQ_PEAK).clamp_min(1))


def _hlg(light: Tensor) -> Tensor:
    scene = light.clamp_min(0) * _HLG_WHITE
    peak, room = scene.amax(1, keepdim=True).clamp_min(_HLG_KNEE), 1 - _HLG_KNEE
    excess = peak - _HLG_KNEE
    scene = scene * (_HLG_KNEE + room * excess / (room + excess)) / peak
    upper = _HLG_A * (12 * scene - _HLG_B).clamp_min(1e-6).log() + _HLG_C
    return torch.where(scene <= 1 / 12, (3 * scene).sqrt(), upper)


def _sdr(light: Tensor) -> Tensor:
    """Give a tone-mapped picture the codes of its JPEG, since both are made for the screen."""
    return Response("srgb").encode(light.clamp(0, 1))


_BT2020, _BT709 = (0.2627, 0.6780, 0.0593), (0.2126, 0.7152, 0.0722)
_WIDE = {"color_primaries": 9, "colorspace": 9, "color_range": 1}
SIGNALS = {
    "pq": Signal(_pq, _BT2020, _WIDE | {"color_trc": 16}),
    "hlg": Signal(_hlg, _BT2020, _WIDE | {"color_trc": 18}),
    "sdr": Signal(_sdr, _BT709, dict.fromkeys((*_WIDE, "color_trc"), 1)),
}
