"""The test that a finding must pass: a property of the camera holds all over the frame.

What only a region or a few points suggest belongs to the scene.
"""

import numpy as np
import torch

from csc_hdr.calibration.evidence.blocks import REGIONS, Blocks
from csc_hdr.calibration.evidence.triplets import Triplets

_DOUBTED_SHARE = 1 / 3
_CLEARLY, _LEAST_SUPPORT = 4.0, 1.0  # standard errors
_TRIPLETS, _LEAST_TRIPLETS = 60000, 100


def holds_all_over(votes: np.ndarray, region: np.ndarray, power: np.ndarray | None = None) -> bool:
    """Whether a change is favoured even without the third of the frame that favours it most.

    Votes are positive for the change, and bounded, so that no few can decide. A region abstains
    unless its votes' `power`, from 0 to 1 each, would let it tell.
    """
    total, spread = (np.bincount(region, part, REGIONS) for part in (votes, votes**2))
    able = spread > 0 if power is None else np.bincount(region, power**2, REGIONS) > 6
    scores = total / np.sqrt(spread + 1e-12)
    scores = np.sort(scores[able] if able.sum() >= 3 else scores)
    rest = scores[: len(scores) - int(_DOUBTED_SHARE * len(scores))]
    opposed = 4 * np.sum(scores < -_CLEARLY) > np.sum(scores > _CLEARLY)
    return bool(rest.sum() > _LEAST_SUPPORT * np.sqrt(len(rest)) and not opposed)


def explains_better(changed: Blocks, stated: Blocks) -> bool:
    """Of two calibrations of the same blocks, whether the first leaves less trace of the mask.

    Each sample votes for the one under which its neighbours predict it better. The scene knows
    nothing of the mask, so texture, noise and clipping tip as many votes one way as the other.
    """
    triplets = Triplets.random(changed, _TRIPLETS)
    mask, clipping = triplets.take(changed.mask), triplets.take(changed.clipping)
    # The middle one clips first, and can still vote. Leaving it out would favour its dark side.
    usable = (1.3 * mask[0] >= mask[1:].max(0)) & (clipping[0] >= 0) & (clipping[1:] == 0).all(0)
    usable &= (np.minimum(mask, triplets.take(stated.mask)) > 0).all(0)
    if usable.sum() < _LEAST_TRIPLETS:
        return False
    triplets, saturated = triplets[usable], clipping[0, usable] > 0
    mask, zero, light = (triplets.take(v) for v in (changed.mask, changed.zero, changed.light))
    noise = triplets.take(changed.light_variance)
    block = triplets.index[0] // np.prod(changed.shape[1:])
    difference, level = (triplets.weight * light).sum(0), (light * mask).sum(0) / mask.sum(0)
    # In texture the three count alike, or the level would follow the middle one's own luck.
    for _ in range(2):
        roots = np.sqrt(np.abs(difference) / (np.abs(level) + 1e-9)).clip(0, 2)
        usual = (np.bincount(block, roots)[block] / np.bincount(block)[block]) ** 2
        trust = 1 / (noise + (2 * usual * level) ** 2 + 1e-30)
        level = ((trust * light).sum(0) / trust.sum(0)).clip(1e-9)
    expected = level * mask + zero
    uncut = (expected > 3 * np.sqrt(noise) * mask).all(0)

    # What the stated calibration would make of an even patch, if the changed one were true.
    codes = changed.capture.response.encode(torch.from_numpy(expected.clip(0, 1)))
    reading = stated.capture.response.decode(codes).numpy() + expected - expected.clip(0, 1)
    misread = (reading - triplets.take(stated.zero)) / triplets.take(stated.mask)
    # Both misfits are in codes of the middle sample, over its signal.
    widths = (stated.rounding.ravel()[triplets.index[0]] + 1e-30) / (
        changed.rounding.ravel()[triplets.index[0]] + 1e-30
    )
    unit = level * mask[0] / triplets.take(stated.mask)[0] * np.sqrt(widths)
    gap = (triplets.weight * misread).sum(0) / unit
    before = (triplets.weight * triplets.take(stated.light)).sum(0) / unit
    after = difference / level

    rounding = np.sqrt((triplets.weight**2 * triplets.take(changed.rounding) / mask**2).sum(0))
    scatter = np.sqrt((triplets.weight**2 * noise).sum(0)) / level
    edge = _roughness(changed, triplets) / level
    spread = np.max([usual, scatter, edge], 0)
    halfway = (before + after) / 2
    power = (np.abs(gap) / (2 * spread)).clip(0, 1) * (uncut & ~(saturated & (halfway < 0)))
    votes = power * np.sign(gap) * (halfway * level / (rounding + 1e-12)).clip(-1, 1)
    # A pattern in the scene may fit a change in half of its samples, and refute it in the others.
    fitting = power * (2 * np.abs(after) < np.abs(gap))
    # Noise averages out. Texture far above the change does not, since it is lopsided.
    plain = power * (np.abs(gap) / (2 * np.maximum(usual - scatter, edge).clip(1e-9))).clip(0, 1)
    if votes.sum() <= 0.5 * fitting.sum() or plain.sum() < 0.4 * power.sum():
        return False
    region = changed.region_of(triplets.index[0])
    return holds_all_over(votes, region, power)


def _roughness(blocks: Blocks, triplets: Triplets) -> np.ndarray:
    """Beyond noise: between a triplet's ends, or from its middle to twice as far as they are."""
    middle, (height, width) = triplets.index[0], blocks.shape[2:]
    far = 2 * triplets.index[1:] - middle
    inside = (far // (height * width) == middle // (height * width)) & (
        np.abs(far % width - middle % width) < width / 2
    )
    far = np.where(inside, far, middle)
    light, noise, mask, clipping, colour = (
        np.ravel(v)
        for v in (blocks.light, blocks.light_variance, blocks.mask, blocks.clipping, blocks.colour)
    )

    def step(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (
            np.abs(light[first] - light[second]) - 2 * np.sqrt(noise[first] + noise[second])
        ).clip(0)

    alike = (mask[far] > 0) & (colour[far] == colour[middle])
    outward = np.where(
        (clipping[far] * (light[far] - light[middle]) >= 0) & alike, step(far, middle), 0
    )
    # Unclipped between clipped pixels of its own exposure, it lies on some dark line.
    hemmed = (clipping[middle] == 0) & (
        alike & (clipping[far] > 0) & (mask[far] <= mask[middle])
    ).all(0)
    return np.max([step(*triplets.index[1:]) / 2, outward.mean(0), 1e9 * hemmed], 0)
