"""The range of cameras that the unrolled stages are trained on."""

import math
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.colour_array import ColourArray, named
from csc_hdr.camera.kinds import is_timed, still
from csc_hdr.camera.masks import FOUR_EXPOSURES, Mask
from csc_hdr.camera.optics import DEFAULT_PSF_SIGMA, gaussian_psf
from csc_hdr.core.tensors import repeat_to

_MASK_SHARES = {
    "four-exposure": 5,
    "uniform": 2,
    "gaussian": 2,
    "binary": 2,
    "fixed": 2,
    "interleaved": 2,
}
_TILE_SHARE, _TIMED_TILE_SHARE = 0.08, 0.2  # of Bayer cameras
_NO_PEDESTAL_SHARE, _TIMED_NO_PEDESTAL_SHARE = 0.12, 0.42  # of cameras that give raw values
_QUIET_SHARE = 0.2  # of those with a pedestal
_OTHER_ARRAY_SHARE, _TIMED_OTHER_ARRAY_SHARE = 0.45, 0.2  # of the kind `mosaic`
_ARRAY_SHARES = {
    "x-trans": 6,
    "nona": 5,
    "4x4": 2,
    "RGBW": 5,
    "RCCB": 2,
    "RYYCy": 2,
    "quad-RGBW": 1,
}
_ANY_TILE_SHARE = 0.1  # of those


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


class Optics(NamedTuple):
    """What a batch shares. The solver aligns Bayer and Quad Bayer to start on red."""

    bayer: ColourArray | str | None
    psf: Tensor
    stated_psf: Tensor  # sometimes too wide or too narrow
    timed: bool = False

    @property
    def is_sharp(self) -> bool:
        return self.stated_psf.numel() == 1


def random_optics(rng: random.Random, kind: str) -> Optics:
    """Draw a mosaic, and no blur, the default PSF, or an ellipse up to σ = 1.6 for each colour.

    The ellipse is mostly Gaussian. It may be flat-topped as a defocused lens's is, and off-centre.
    """
    share = _TIMED_OTHER_ARRAY_SHARE if is_timed(kind) else _OTHER_ARRAY_SHARE
    if still(kind) == "mosaic" and rng.random() < share:
        lens = _usual_optics(rng, "bayer" if rng.random() < 0.8 else "mosaic")
        return lens._replace(bayer=_other_array(rng), timed=is_timed(kind))
    if is_timed(kind):
        return _timed_optics(rng, still(kind))._replace(timed=True)
    return _usual_optics(rng, kind)


def _other_array(rng: random.Random) -> ColourArray:
    """Draw an array that is neither Bayer nor Quad Bayer, in any phase."""
    array = named(rng.choices(list(_ARRAY_SHARES), list(_ARRAY_SHARES.values()))[0])
    if rng.random() < _ANY_TILE_SHARE:
        side, filters = rng.choice([2, 3, 4]), [*array.filters]
        pixels = filters + rng.choices(filters, k=side**2 - len(filters))
        rng.shuffle(pixels)
        leak = rng.choice([0, rng.uniform(0, 0.2)])
        pixels = [tuple(part + leak * (1 - part) for part in pixel) for pixel in pixels]
        array = ColourArray.of_rows([pixels[row::side] for row in range(side)])
    return array.shifted(rng.randrange(array.period), rng.randrange(array.period))


def _usual_optics(rng: random.Random, kind: str) -> Optics:
    quad = kind == "mosaic" and rng.random() < 0.42
    bayer = None if kind == "colour" else "quad-RGGB" if quad else "RGGB"
    sharp, usual = gaussian_psf(0), gaussian_psf(DEFAULT_PSF_SIGMA)
    if kind == "bayer" or rng.random() < (0.45 if quad else 0 if bayer else 0.12):
        return Optics(bayer, sharp, sharp)
    if bayer and rng.random() < 0.04:  # in a mosaic, self-calibration cannot always tell
        return Optics(bayer, sharp, usual)
    error = rng.uniform(0.8, 1.2) if rng.random() < 0.1 else 1
    if rng.random() < 0.7:
        return Optics(bayer, gaussian_psf(DEFAULT_PSF_SIGMA * error), usual)
    sigma = log_uniform(rng, 0.35, 1.6)
    radius = 2 if sigma <= 0.8 else 4
    sigmas = sigma * torch.tensor([rng.uniform(0.92, 1.08) for _ in range(6)]).view(2, 3, 1)
    power = rng.uniform(1, 4) if rng.random() < 0.2 else 1
    centre = torch.tensor([rng.uniform(-0.5, 0.5) for _ in "yx"]) * (rng.random() < 0.2)

    def kernel(widths: Tensor) -> Tensor:
        down, across = ((torch.arange(-radius, radius + 1) - centre[:, None, None]) / widths) ** 2
        spread = (down[:, :, None] + across[:, None, :]) / 2
        return torch.exp(-(spread**power)) + 1e-30

    return Optics(bayer, kernel(sigmas * error), kernel(sigmas))


def wide_optics(rng: random.Random, bayer: ColourArray | str | None) -> Optics:
    """Draw a wide Gaussian, a disc or a line, which may lie off centre."""
    radius, angle, choice = 7, rng.uniform(0, math.pi), rng.random()
    shifted = rng.random() < 0.3
    down, across = (torch.arange(-radius, radius + 1) - shifted * rng.uniform(-3, 3) for _ in "yx")
    along = down[:, None] * math.sin(angle) + across * math.cos(angle)
    aside = down[:, None] * math.cos(angle) - across * math.sin(angle)
    if choice < 0.4:
        psf = torch.exp(-(along**2 + aside**2) / (2 * rng.uniform(0.5 if shifted else 1.5, 3) ** 2))
    elif choice < 0.7:
        psf = (rng.uniform(1.5, 4.5) - along.hypot(aside)).clamp(0, 1)
    else:
        psf = (rng.uniform(2, 6) - along.abs()).clamp(0, 1) * (1 - aside.abs()).clamp_min(0)
    return Optics(bayer, psf, psf)


def _timed_optics(rng: random.Random, kind: str) -> Optics:
    """Draw the optics of a sensor that codes by time: mostly sharp, and often Quad Bayer."""
    if kind == "bayer" or rng.random() < 0.55:
        return _usual_optics(rng, kind)
    return Optics("quad-RGGB" if kind == "mosaic" else None, gaussian_psf(0), gaussian_psf(0))


def _timed_mask(rng: random.Random, optics: Optics) -> tuple[Mask, float]:
    """Draw a mask of two to four exposure times, by rows or in cells."""
    if rng.random() < (0.3 if not optics.is_sharp and optics.bayer != "quad-RGGB" else 0.04):
        return Mask(seed=rng.getrandbits(31)), 0.0
    count, stops = rng.choices([2, 3, 4], [5, 5, 2])[0], rng.choice([4, rng.uniform(2, 6)])
    stops = min(stops, rng.choice([2, 3, 3, 4, rng.uniform(1, 5)])) if count == 2 else stops
    levels = [2 ** (-stops * step / (count - 1)) for step in range(count)]
    if count > 2 and rng.random() < 0.3:  # levels need not be evenly spaced
        count = 4 if optics.bayer == "quad-RGGB" else count
        middle = sorted(rng.uniform(0.3, stops - 0.3) for _ in range(count - 2))
        levels = [2**-stop for stop in (0, *middle, stops)]
    blocks: dict[object, int] = {None: rng.choice([1, 1, 2]), "quad-RGGB": 1}
    block = blocks.get(optics.bayer, 2)
    raw_share = 0.85 if optics.is_sharp else 0.35
    if optics.bayer != "quad-RGGB" and rng.random() < (0.65, 0.2, 0.15)[count - 2]:
        return Mask("interleaved", tuple(rng.sample(levels, count)), block), raw_share
    cell = [levels[i] for i in {2: (0, 1, 1, 0), 3: (0, 1, 1, 2), 4: (0, 1, 2, 3)}[count]]
    if rng.random() < 0.3:
        rng.shuffle(cell)
    return Mask("fixed", tuple(rng.choice([cell, [*cell[1::-1], *cell[:1:-1]]])), block), raw_share


def _any_mask(rng: random.Random) -> Mask:
    kind = rng.choices(list(_MASK_SHARES), list(_MASK_SHARES.values()))[0]
    levels: list[float] = []
    if kind in ("four-exposure", "fixed"):
        stops = rng.uniform(2, 8)
        levels = [1, 2**-stops, 2 ** -rng.uniform(0, stops), 2 ** -rng.uniform(0, stops)]
        levels = levels if rng.random() < 0.6 else list(FOUR_EXPOSURES)
        rng.shuffle(levels)
    elif kind == "interleaved":
        levels = [1, 2 ** -rng.uniform(1, 6)]
    block = rng.choices([1, 2, 4, 8], [10, 8 if kind == "interleaved" else 2, 0.5, 1.5])[0]
    return Mask(kind, tuple(levels), block, rng.getrandbits(31))


def _random_mask(rng: random.Random, optics: Optics) -> tuple[Mask, float]:
    """Draw a mask, and return it with the chance that such a sensor gives raw values."""
    usual: dict[
        object, tuple[int, ...]
    ] = {  # none, row pairs, exposures within 2×2 pixels, the default, any
        None: (2, 0, 0, 54, 44),
        "RGGB": (24, 46, 6, 6, 18) if optics.is_sharp else (3, 34, 3, 38, 22),
        "quad-RGGB": (5, 0, 77, 8, 10),
    }
    shares = usual.get(optics.bayer, (18, 54, 12, 3, 13))
    choice, step = rng.choices(range(5), shares)[0], 2 ** -rng.uniform(1, 4)
    if choice == 0:
        return Mask("interleaved", (1,)), 0.4
    if choice == 1:
        ratio = rng.choice([8, 2 ** rng.uniform(1, 5), 2 ** rng.uniform(2, 4)])
        return Mask("interleaved", (1, 1 / ratio), block=2), 0.85 if optics.is_sharp else 0.3
    if choice == 2:
        step = rng.choice([step, 1 / 4])
        three = (1, step, step, step**2)
        levels = rng.choice([three, three, (1, step, step, 1), (1, 1, step, step)])
        turned = rng.choice([levels, levels[::-1], (*levels[1::-1], *levels[:1:-1])])
        block = 1 if optics.bayer == "quad-RGGB" else 2
        return Mask("fixed", turned, block), 0.75 if optics.is_sharp else 0.3
    return (Mask(seed=rng.getrandbits(31)), 0.0) if choice == 3 else (_any_mask(rng), 0.3)


def _bayer_tile(rng: random.Random) -> Tensor:
    """Draw a 4×4 tile for RGGB in which every colour has every level: zigzag, or any other."""
    stops = rng.choice([4, 3, rng.uniform(2, 5)])
    if rng.random() < 0.65:
        levels = tuple(rng.sample([1, 2**-stops], 2))
        tile = Mask("zigzag", levels).render(4, 4).roll(rng.choice([1, 3]), 1)
        if rng.random() < 0.3:  # blue's chequerboard may lie either way to red's
            tile[1::2, 1::2] = tile[1::2, 1::2].flip(0)
        return tile.T if rng.random() < 0.5 else tile
    middle = rng.choice([(1, 2**-stops), (2 ** (-stops / 2),) * 2])
    planes = torch.tensor([rng.sample([1, 2**-stops, *middle], 4) for _ in range(4)])
    return F.pixel_shuffle(planes.view(4, 2, 2), 2)[0]


def ordinary_camera(ones: Tensor, optics: Optics) -> CodedCamera:
    """Make a camera with no mask that takes 8-bit photographs."""
    return CodedCamera(ones, psf=optics.psf, response="srgb", dynamic_range=1e6, bayer=optics.bayer)


def random_camera(rng: random.Random, size: int, optics: Optics) -> CodedCamera:
    """Draw a camera for size × size crops. Its exposure is left to the caller."""
    recipe, raw_share = (_timed_mask if optics.timed else _random_mask)(rng, optics)
    top, left = rng.randrange(8), rng.randrange(8)
    mask = recipe.render(top + size, left + size)[top:, left:]
    if optics.bayer == "RGGB" and rng.random() < (_TILE_SHARE, _TIMED_TILE_SHARE)[optics.timed]:
        mask, raw_share = repeat_to(_bayer_tile(rng), size, size), 1.0
    if rng.random() < raw_share:
        response = "linear"
    elif recipe.levels == (1,):
        return ordinary_camera(mask, optics)
    elif rng.random() < (0.55 if raw_share else 0.85):
        return CodedCamera(mask, psf=optics.psf, bayer=optics.bayer)
    else:
        response = rng.choice(["gamma:2.2", "srgb", f"gamma:{rng.uniform(1.5, 2.8)}"])
    noisy = rng.random() < (0.9 if response == "linear" else 0.6)
    heavy = log_uniform(rng, 1, 5) if rng.random() < 0.15 else 1
    raw = response == "linear" and noisy
    if raw and rng.random() < (_NO_PEDESTAL_SHARE, _TIMED_NO_PEDESTAL_SHARE)[optics.timed]:
        return _without_pedestal(rng, mask, optics)
    if raw and rng.random() < _QUIET_SHARE:
        return _quiet(rng, mask, optics)
    return CodedCamera(
        mask,
        psf=optics.psf,
        response=response,
        bits=rng.choice([8, 10, 12, 14, 14, 16] if response == "linear" else [8, 8, 8, 8, 10, 12]),
        dynamic_range=1e6 if raw else rng.choice([1000, 1000, log_uniform(rng, 250, 16000)]),
        shot_noise=log_uniform(rng, 1e-5, 3e-3) * heavy * noisy,
        read_noise=log_uniform(rng, 5e-5, 5e-3) * heavy * noisy,
        black_level=rng.choice([0.03, 0.06, 0.12]) * raw,
        bayer=optics.bayer,
    )


def _without_pedestal(rng: random.Random, mask: Tensor, optics: Optics) -> CodedCamera:
    """Draw a camera whose black is code 0, so that half of the noise in its shadows is clipped."""
    return CodedCamera(
        mask,
        psf=optics.psf,
        response="linear",
        bits=rng.choice([8, 8, 8, 10, 10, 12, 16]),
        dynamic_range=1e6,
        shot_noise=log_uniform(rng, 1e-6, 1e-3),
        read_noise=log_uniform(rng, 1e-4, 3e-3),
        bayer=optics.bayer,
    )


def _quiet(rng: random.Random, mask: Tensor, optics: Optics) -> CodedCamera:
    """Draw a sensor of 14 to 24 bits, whose read noise is a few electrons."""
    bits = rng.choice([14, 14, 16, 16, 16, 20, 24])
    read_noise = log_uniform(rng, 0.5, 4) / 2**bits
    return CodedCamera(
        mask,
        psf=optics.psf,
        response="linear",
        bits=bits,
        dynamic_range=1e12,
        shot_noise=read_noise / log_uniform(rng, 0.8, 8),
        read_noise=read_noise,
        black_level=read_noise * log_uniform(rng, 10, 500),
        bayer=optics.bayer,
    )
