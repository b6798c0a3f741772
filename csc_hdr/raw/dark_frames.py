"""Subtracting what a sensor reads with its lens capped."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import at_sites
from csc_hdr.core.errors import InputError

_MOST_LIGHT = 0.25  # of the range above black; a pixel that reads more in the dark is missing
_PERIOD, _WARM_PIXELS, _LEAST_SIGNIFICANCE = 4, 400, 8


@dataclass(frozen=True)
class DarkFrame:
    """The mean of `count` frames, in linear shares of full scale."""

    mean: Tensor  # (1, C, H, W)
    black: Tensor
    count: int

    @classmethod
    def of(cls, frames: Iterable[Capture]) -> "DarkFrame":
        total, black, count = torch.zeros(()), torch.zeros(()), 0
        for count, frame in enumerate(frames, 1):
            if count > 1 and frame.shape != total.shape:
                raise InputError("the dark frames differ in size")
            total = total + frame.response.decode(frame.image)
            black = black + at_sites(frame.black, frame.cfa, *frame.shape[2:])
        dark = cls(total / count, black / count, count)
        if (dark.mean - dark.black)[..., ::3, ::3].median() > _MOST_LIGHT:
            raise InputError("the frames given as dark are not dark")
        return dark

    def window(self, rows: slice, columns: slice) -> "DarkFrame":
        black = self.black.expand_as(self.mean)[..., rows, columns]
        return DarkFrame(self.mean[..., rows, columns], black, self.count)

    def subtracted_from(self, capture: Capture, black: Tensor) -> Capture:
        """Subtract the frame. The capture keeps `black` as its pedestal, and clipped samples stay
        so."""
        linear, excess = capture.response.decode(capture.image), self.mean - black
        clipped = linear > 0.98 * linear.max().minimum(capture.white.min())
        image = capture.response.encode(torch.where(clipped, linear, linear - excess).clamp(0, 1))
        is_hot = excess > _MOST_LIGHT
        return capture.holding(
            image=image,
            mask=capture.mask * ~is_hot if is_hot.any() else capture.mask,
            read_noise=capture.read_noise * math.sqrt(1 + 1 / self.count),
        )

    def strength_in(self, capture: Capture) -> float | None:
        """Return how strongly a capture shows this frame's warm pixels: 1 if it was taken alike."""
        if self._warm_pixels is None:
            return None
        linear = capture.response.decode(capture.image)
        seen, own = (_over_neighbours(v).flatten()[self._warm_pixels] for v in (linear, self.mean))
        unclipped = _inner(linear).flatten()[self._warm_pixels] < 0.9 * linear.max()
        ratios = (seen / own)[unclipped]
        if len(ratios) < 10:
            return None
        spread = 1.9 * (ratios - ratios.median()).abs().median() / math.sqrt(len(ratios))
        return float(ratios.median()) if spread < 0.1 else None

    @cached_property
    def _warm_pixels(self) -> Tensor | None:
        if min(self.mean.shape[2:]) <= 8 * _PERIOD:
            return None
        excess = _over_neighbours(self.mean).flatten()
        values, places = excess.topk(_WARM_PIXELS)
        return places[values > _LEAST_SIGNIFICANCE * excess[::7].abs().mean()]


def _inner(image: Tensor) -> Tensor:
    return image[..., _PERIOD:-_PERIOD]


def _over_neighbours(image: Tensor) -> Tensor:
    return _inner(image) - (image[..., : -2 * _PERIOD] + image[..., 2 * _PERIOD :]) / 2
