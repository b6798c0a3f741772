"""Where a sensor's samples lie among the twelve planes, so that no work is done on the others."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.core.tensors import repeat_to
from csc_hdr.kernels.fusion import Then, join
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, convolve, unshuffle


class Sampling:
    """The CFA sampling operator on pixel-unshuffled RGB. This one keeps all twelve channels."""

    is_mixed = False  # whether a sample mixes channels, which it does in linear light

    def take(self, planes: Tensor) -> Tensor:
        """Sample: reduce the twelve channels to those that the sensor records."""
        return planes

    def take_log(self, planes: Tensor) -> Tensor:
        """Sample planes of log light."""
        return self.take(planes.exp()).log() if self.is_mixed else self.take(planes)

    def spread(self, own: Tensor) -> Tensor:
        """Apply the adjoint of `take`, which fills the other channels with zeros."""
        return own

    def read(self, planes: Tensor, kernel: Tensor, bias: Tensor | None = None) -> Tensor:
        """Convolve to twelve channels, and then sample them."""
        return self.take(convolve(planes, kernel, bias))

    def write(
        self, parts: Sequence[Tensor], kernel: Tensor, bias: Tensor | None = None, then: Then = ()
    ) -> Any:
        """Spread each of the parts to twelve channels, and then convolve them together."""
        return convolve([self.spread(part) for part in parts], kernel, bias, then)


class BayerSampling(Sampling):
    """RGGB sampling. It keeps four of the channels, so the kernels are cut down to those."""

    def take(self, planes: Tensor) -> Tensor:
        return join(_bayer_parts(planes, 1))

    def spread(self, own: Tensor) -> Tensor:
        gap = torch.zeros_like(own)
        return join([own[:, :1], gap, own[:, 1:3], gap, own[:, 3:]])

    def read(self, planes: Tensor, kernel: Tensor, bias: Tensor | None = None) -> Tensor:
        bias = None if bias is None else torch.cat(_bayer_parts(bias, 0))
        return convolve(planes, torch.cat(_bayer_parts(kernel, -4), -4), bias)

    def write(
        self, parts: Sequence[Tensor], kernel: Tensor, bias: Tensor | None = None, then: Then = ()
    ) -> Any:
        columns = torch.cat(_bayer_parts(kernel.unflatten(-3, (-1, UNSHUFFLED_RGB)), -3), -3)
        return convolve(parts, columns.flatten(-4, -3), bias, then)


class ArraySampling(Sampling):
    """The sampling of any colour array. Each of a cell's four samples has its own shares."""

    def __init__(self, cfa: ColourArray, like: Tensor) -> None:
        shares = repeat_to(cfa.shares(like), 2 * like.shape[2], 2 * like.shape[3])
        self.shares = unshuffle(shares).permute(0, 2, 3, 1).unflatten(3, (3, 4))
        self.is_mixed = cfa.is_mixed

    def take(self, planes: Tensor) -> Tensor:
        colours = planes.permute(0, 2, 3, 1).unflatten(3, (3, 4))
        return (colours * self.shares.to(planes.dtype)).sum(3).permute(0, 3, 1, 2)

    def spread(self, own: Tensor) -> Tensor:
        colours = own.permute(0, 2, 3, 1)[..., None, :] * self.shares.to(own.dtype)
        return colours.flatten(3).permute(0, 3, 1, 2)


def sampling_of(cfa: ColourArray | None, like: Tensor) -> Sampling:
    """Return the sampling of a colour array, for unshuffled inputs of the size of `like`."""
    if cfa is None:
        return Sampling()
    is_rggb = cfa.is_bayer and cfa.distance_to_red == (0, 0)
    return BayerSampling() if is_rggb else ArraySampling(cfa, like)


def _bayer_parts(tensor: Tensor, axis: int) -> list[Tensor]:
    return [tensor.narrow(axis, first, count) for first, count in ((0, 1), (5, 2), (11, 1))]
