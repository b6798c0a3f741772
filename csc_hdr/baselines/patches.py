"""Patch-based sparse coding (Eq. 1), which §4.2 sets against the convolutional kind."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.baselines.omp import orthogonal_matching_pursuit
from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.camera.optics import blur
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.io.weights import load_filters, shipped
from csc_hdr.layers.fill import interpolate
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.methods.solver import Baseline
from csc_hdr.reconstructors.base import Reconstructor

_PATCHES_AT_ONCE = 1024
_STRIDE, _SPARSITY, _RIDGE = 2, 20, 0.016
_OFFSET_BLUR = 0.67
_MODEL_ERROR, _GUESS_WEIGHT = 0.01, 1e-3


class PatchSparseCoding(Reconstructor):
    """A baseline that codes overlapping patches by orthogonal matching pursuit, and averages them.

    Like Eq. 11 of Serrano et al. (2016), it models linear radiance above a smooth offset, through
    the mask and the PSF. It is called as `CSCHDRReconstructor` is.

    Args:
        dictionary: at least 20 square atoms; by default the shipped 256 of 8×8.
        **options: as for `CSCHDRReconstructor`.

    Returns:
        When called, (B, C, H, W) radiance in the scene's units.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.baselines import PatchSparseCoding
        >>> PatchSparseCoding()(CodedCamera()(torch.rand(1, 3, 16, 16))).shape
        torch.Size([1, 3, 16, 16])
    """

    def __init__(self, dictionary: FilterBank | None = None, **options: Any) -> None:
        dictionary = dictionary or load_filters(shipped("patch_dictionary.pt"))
        super().__init__(_PatchCoding(dictionary), **options)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}dictionary.weight" in state:
            from csc_hdr.legacy.state_dicts import move_patch_dictionary

            move_patch_dictionary(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)


class _PatchCoding(Baseline):
    bytes_per_pixel = 600

    def __init__(self, dictionary: FilterBank) -> None:
        super().__init__()
        self.dictionary = dictionary
        count, height, width = self.dictionary.weight.shape
        if height != width or height < _STRIDE or count < _SPARSITY:
            raise InputError(f"a patch dictionary needs at least {_SPARSITY} square atoms")

    @torch.no_grad()
    def estimate(self, measurements: Measurements) -> Tensor:
        size = self.dictionary.weight.shape[-1]
        batch, channels, height, width = measurements.value.shape
        padded = measurements.mirrored(
            size, size + -height % _STRIDE, size, size + -width % _STRIDE
        )
        guess = interpolate(padded, 0.1)
        offset = gaussian_blur((guess + LOG_FLOOR).log(), _OFFSET_BLUR).exp() - LOG_FLOOR
        weights = padded.unclipped / (
            1 + (padded.deviation / (_MODEL_ERROR * (guess + LOG_FLOOR))) ** 2
        )
        # The guess stands in, weakly, for what was clipped: with few samples OMP would run wild.
        detail = torch.where(weights > _GUESS_WEIGHT, padded.value, guess) - blur(
            offset, padded.psf
        )
        weights = weights.clamp_min(_GUESS_WEIGHT)
        psfs = padded.psf.expand(batch, channels, -1, -1).flatten(0, 1)
        planes = zip(detail.flatten(0, 1), weights.flatten(0, 1), psfs, strict=True)
        coded = torch.stack([self._code_plane(*plane) for plane in planes]).view_as(offset)
        return (offset + coded)[..., size : size + height, size : size + width].clamp_min(0)

    def _code_plane(self, detail: Tensor, weights: Tensor, psf: Tensor) -> Tensor:
        atoms = self.dictionary.weight.to(detail)
        size = atoms.shape[-1]
        atoms = torch.cat([atoms, torch.full_like(atoms[:1], 1 / size)])
        blurred = blur(atoms[:, None], psf[None, None]).flatten(1)
        signals, confidence = (
            F.unfold(plane[None], size, stride=_STRIDE).T.split(_PATCHES_AT_ONCE)
            for plane in (detail, weights)
        )
        patches = torch.cat(
            [
                orthogonal_matching_pursuit(blurred, *chunk, _SPARSITY, _RIDGE) @ atoms.flatten(1)
                for chunk in zip(signals, confidence, strict=True)
            ]
        ).T
        window = torch.hann_window(size + 2, periodic=False, device=detail.device)[1:-1]
        window = torch.outer(window, window).view(-1, 1).expand_as(patches)
        total, cover = (
            F.fold(part, detail.shape, size, stride=_STRIDE) for part in (patches * window, window)
        )
        return (total / cover.clamp_min(1e-12))[0]
