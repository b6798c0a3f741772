"""Wide, even areas at either end of a sensor's range, of which scenes hold too few.

Past the range, nothing tells how far past. A model that is asked for the truth there guesses
wildly, so it is asked for an even level just beyond the bound. A light with glare around it is
another matter: it comes from the scenes, and keeps its truth.
"""

import math
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.calibration import mean_of
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.learning.augmentation import blob
from csc_hdr.learning.random_cameras import log_uniform
from csc_hdr.metrics.pu21 import WHITE

_ABOVE_CEILING, _BELOW_FLOOR = 1.4, 0.3
_DARKEST_EXPOSURE = 1 / 300  # a mask with darker pixels than this never clips fully
_WEIGHT = 3.0  # a faint pattern shows far more on an even ground than the score says
_FLAT_WEIGHT, _FLAT_BORDER_WEIGHT = 10.0, 60.0


class Staged(NamedTuple):
    """A crop as the camera will meet it. Light is in cd/m²."""

    light: Tensor
    hi: float  # the sensor's full scale
    limits: tuple[float, float] = (0.0, math.inf)  # of what the model is asked for
    weight: Tensor | float = 1.0  # of each pixel's error


def with_plain_area(crop: Tensor, hi: float, camera: CodedCamera, rng: random.Random) -> Staged:
    """Put a window, a black hole or a noisy shadow into a (1, C, size, size) crop."""
    assert isinstance(camera.mask, Tensor)
    size, exposures = crop.shape[-1], camera.mask[camera.mask > 0]
    clearest, darkest = float(exposures.max()), float(exposures.min())
    inside = blob(rng, size, radii=(0.2 * size, 0.8 * size), softest=0.6)[0][None, None]
    weight = 1 + (_WEIGHT - 1) * -F.max_pool2d(-inside, 7, 1, 3)
    tint = torch.tensor([log_uniform(rng, 0.3, 1) for _ in range(crop.shape[1])]).view(-1, 1, 1)
    if rng.random() < 0.4 and darkest > _DARKEST_EXPOSURE * clearest:
        # As a viewer would turn it down: PU21 is nearly flat far above white.
        dimming = min(1, 2 * WHITE * darkest / hi)
        limit = _ABOVE_CEILING * hi * dimming / darkest
        level = limit * (log_uniform(rng, 1, 60) if rng.random() < 0.35 else 1)
        level_in_colour = level / tint ** (rng.random() ** 2)
        return Staged(
            (crop * dimming).lerp(level_in_colour, inside), hi * dimming, (0, limit), weight
        )
    floor = hi / clearest / camera.dynamic_range
    noise = hi / clearest * mean_of(camera.read_noise)
    level = noise * log_uniform(rng, 0.7, 8) if noise else floor * log_uniform(rng, 0.02, 0.3)
    limits = (0 if noise else _BELOW_FLOOR * floor, math.inf)
    return Staged(crop * (1 - inside) + level * tint * inside, hi, limits, weight)


def flat_colour(size: int, camera: CodedCamera, rng: random.Random) -> Staged:
    """Fill a (1, 3, size, size) crop with one colour, which is often strong and may shade off."""
    assert isinstance(camera.mask, Tensor)
    exposures, purity = camera.mask[camera.mask > 0], rng.uniform(0.2, 1)
    tint = torch.tensor([log_uniform(rng, 0.01, 1) ** purity for _ in range(3)]).view(1, 3, 1, 1)
    ramp = torch.linspace(-1, 1, size)
    shading = (rng.gauss(0, 0.15) * ramp[:, None] + rng.gauss(0, 0.15) * ramp).exp()
    light = WHITE * log_uniform(rng, 0.03, 1) * tint / tint.max() * shading ** rng.randrange(2)
    hi = float(light.max()) * log_uniform(
        rng, 1.2 * float(exposures.min()), 4 * float(exposures.max())
    )
    weight = F.pad(
        torch.full((1, 1, size - 4, size - 4), _FLAT_WEIGHT), (2,) * 4, value=_FLAT_BORDER_WEIGHT
    )
    return Staged(light, hi, weight=weight)
