"""Encoding and decoding. Coding happens on a perceptual scale, where edges do not ring."""

import hashlib
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.compression.container import Header, pack, unpack
from csc_hdr.compression.pursuit import add_atoms, pursue
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import check_image, mirror_pad, percentile
from csc_hdr.io.weights import load_filters
from csc_hdr.layers.filter_bank import FilterBank

# Part of the format: stored files depend on these.
_CURVE_GAIN = 72.0  # with the knee, 72·log(1 + L / knee) is close to PU21
_OFFSET_SCALE = 4
_OPPONENT = F.normalize(torch.tensor([[1.0, 1, 1], [1, 0, -1], [1, -2, 1]]))

_KNEE_BELOW_WHITE = 500
_DEFAULT_THRESHOLD = 13.0


@torch.no_grad()
def compress(
    radiance: Tensor, quality: float = 50.0, *, filters: FilterBank | None = None
) -> bytes:
    """Encode an HDR image as quantised sparse maps over a smooth offset.

    Args:
        radiance: (1, C, H, W), in any units.
        quality: from 1 to 100. Each 16 points halve the largest error.
        filters: the dictionary; by default `load_filters(preset="paper")`.

    Returns:
        The content of a `.csc` file.

    Raises:
        InputError: for a batch, for values that are not finite, or for another quality.

    Examples:
        >>> import torch
        >>> from csc_hdr.compression import compress
        >>> len(compress(torch.ones(1, 3, 64, 64))) < 1000
        True
    """
    check_image(radiance, "radiance")
    if len(radiance) != 1:
        raise InputError(f"compress takes one image, not a batch of {len(radiance)}")
    if not 1 <= quality <= 100:
        raise InputError(f"quality runs from 1 to 100, not {quality}")
    bank = filters or load_filters(preset="paper")
    image = radiance[0].cpu().float().clamp_min(0)
    knee = (float(percentile(image, 99.9)) or float(image.max()) or 1.0) / _KNEE_BELOW_WHITE
    threshold = _DEFAULT_THRESHOLD * 2 ** ((50 - quality) / 16)
    header = Header(
        image.shape[1], image.shape[2], len(image), knee, threshold * 0.6, _fingerprint(bank)
    )
    planes = _CURVE_GAIN * (image.double() / knee).log1p().float()
    if len(planes) == 3:
        planes = torch.einsum("dc,chw->dhw", _OPPONENT, planes)

    streams = []
    for plane in planes:
        padded = mirror_pad(
            plane[None], 0, -header.height % _OFFSET_SCALE, 0, -header.width % _OFFSET_SCALE
        )
        offset = (F.avg_pool2d(padded, _OFFSET_SCALE)[0] / (header.step / 2)).round().long()
        atoms = pursue(
            plane - _expand_offset(offset, header), _dictionary(bank), threshold, header.step
        )
        row, column, which, level = atoms.numpy().T
        position = row * header.width + column
        order = np.lexsort((which, position))
        slopes = np.diff(offset.numpy(), axis=0, prepend=0).ravel()
        streams += [slopes, np.diff(position[order], prepend=0), which[order], level[order]]
    return pack(header, streams)


@torch.no_grad()
def decompress(content: bytes, *, filters: FilterBank | None = None) -> Tensor:
    """Restore an HDR image that `compress` encoded.

    Args:
        content: its bytes.
        filters: the bank that `compress` was given, if it was given one.

    Returns:
        (1, C, H, W) radiance, in the original's units.

    Raises:
        InputError: if the content is damaged, or needs another bank.

    Examples:
        >>> import torch
        >>> from csc_hdr.compression import compress, decompress
        >>> image = torch.linspace(1, 100, 256).view(1, 1, 16, 16)
        >>> torch.allclose(decompress(compress(image, 90)), image, rtol=0.05)
        True
    """
    header, streams = unpack(content)
    bank = filters or load_filters(preset="paper")
    if header.bank != _fingerprint(bank):
        raise InputError(
            f"needs the filter bank {header.bank.hex()}, not {_fingerprint(bank).hex()}"
        )
    sound = header.channels in (1, 3) and 0 < header.knee < math.inf and 0 < header.step < 1e3
    if not sound or len(streams) != 4 * header.channels:
        raise InputError("damaged: its header does not fit its content")
    planes = torch.stack(
        [
            _decode_plane(header, _dictionary(bank), *streams[first : first + 4])
            for first in range(0, len(streams), 4)
        ]
    )
    if len(planes) == 3:
        planes = torch.einsum("cd,chw->dhw", _OPPONENT, planes)
    radiance = (planes.double() / _CURVE_GAIN).expm1() * header.knee
    return radiance.clamp(0, torch.finfo(torch.float32).max).float()[None]


def _decode_plane(
    header: Header,
    dictionary: Tensor,
    slopes: np.ndarray,
    gaps: np.ndarray,
    which: np.ndarray,
    level: np.ndarray,
) -> Tensor:
    shape = (-(-header.height // _OFFSET_SCALE), -(-header.width // _OFFSET_SCALE))
    position = gaps.cumsum()
    if not (
        slopes.size == shape[0] * shape[1]
        and len(position) == len(which) == len(level)
        and (
            (position >= 0)
            & (position < header.height * header.width)
            & (which >= 0)
            & (which < len(dictionary))
        ).all()
    ):
        raise InputError("damaged: its maps do not fit its header")
    rows, columns = dictionary.shape[1] // 2, dictionary.shape[2] // 2
    offset = _expand_offset(torch.from_numpy(slopes.reshape(shape).cumsum(0)), header)
    canvas = F.pad(offset, (columns, columns, rows, rows)).contiguous()
    atoms = np.stack([*np.divmod(position, header.width), which, level], axis=1)
    add_atoms(canvas, dictionary, torch.from_numpy(atoms), header.step)
    return canvas[rows : rows + header.height, columns : columns + header.width]


def _expand_offset(levels: Tensor, header: Header) -> Tensor:
    smooth = F.interpolate(
        levels[None, None] * (header.step / 2), scale_factor=_OFFSET_SCALE, mode="bicubic"
    )
    return smooth[0, 0, : header.height, : header.width]


def _dictionary(bank: FilterBank) -> Tensor:
    """Return the filters at unit norm and odd size, and a Dirac, which bounds the error."""
    filters = bank.weight.detach().cpu().float()
    filters = F.pad(filters, (0, 1 - filters.shape[2] % 2, 0, 1 - filters.shape[1] % 2))
    dirac = torch.zeros_like(filters[:1])
    dirac[0, filters.shape[1] // 2, filters.shape[2] // 2] = 1
    return torch.cat([F.normalize(filters.flatten(1)).view_as(filters), dirac])


def _fingerprint(bank: FilterBank) -> bytes:
    filters = bank.weight.detach().cpu().numpy()
    return hashlib.sha256(
        np.array(filters.shape, "<u4").tobytes() + filters.astype("<f4").tobytes()
    ).digest()[:16]
