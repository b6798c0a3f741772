"""Which pixels share a colour. Those that do rise and fall together from place to place."""

import numpy as np

from csc_hdr.calibration.agreement import holds_all_over
from csc_hdr.calibration.blocks import SIDE, Blocks
from csc_hdr.camera.mosaic import colour_cell

_REACH = 12
_MUCH_BETTER, _VISIBLE = 0.8, 0.003


def likelier_mosaic(blocks: Blocks, knows_mask: bool) -> str | None:
    """A mosaic that clearly fits better than the stated one. Red cannot be told from blue."""
    stated = blocks.capture.bayer
    if stated is None or "+" in stated or blocks.shape[2:] != (SIDE, SIDE):
        return None
    order, kinds = stated[-4:], ("", "quad-")
    rivals = [kind + name for kind in kinds for name in (order, order[1::-1] + order[:1:-1])]
    levels, region = _phase_levels(blocks)
    if len(levels) < 20:
        return None
    if not knows_mask:
        levels = _without_constants(levels)
    cost = {name: _spread(levels, name) for name in rivals}
    best = min(rivals, key=lambda name: np.median(cost[name]))
    if np.median(cost[best]) + _VISIBLE > _MUCH_BETTER * np.median(cost[stated]):
        return None
    votes = (cost[stated] - cost[best]) / (cost[stated] + cost[best] + _VISIBLE)
    return best if holds_all_over(votes, region) else None


def _without_constants(levels: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Less each place's exposure and colour gain, though each is known in other tiles."""
    for _ in range(6):
        levels = levels - levels.mean(1)[:, None]
        levels = levels - levels.mean(0)
    return levels - np.ma.median(levels, 0)


def _phase_levels(blocks: Blocks) -> tuple[np.ma.MaskedArray, np.ndarray]:
    """(tiles, 16): the log light of each place in a 4×4 cell, all centred alike; and the regions."""
    position, centres = np.arange(SIDE), np.array([_REACH, SIDE - _REACH])
    tent = (1 - np.abs(position + 0.5 - centres[:, None]) / _REACH).clip(0)
    weights = (tent[:, None] * (position % 4 == np.arange(4)[:, None])).reshape(-1, SIDE) * 4 / _REACH

    def means(values: np.ndarray) -> np.ndarray:
        tiles = (weights @ values[:, 0] @ weights.T).reshape(-1, len(centres), 4, len(centres), 4)
        return tiles.swapaxes(2, 3).reshape(-1, 16)

    light, noise = (means(v * blocks.unclipped) for v in (blocks.light, blocks.light_variance))
    unknown = (means(~blocks.unclipped) > 0.002) | (light**2 < 16 * noise) | (light <= 0)
    keep = (~unknown).sum(1) >= 8
    corners = (centres[:, None] * SIDE + centres).ravel()
    region = blocks.region_of((np.arange(len(blocks.origins))[:, None] * SIDE**2 + corners).ravel())
    return np.ma.array(np.log(light.clip(1e-9)), mask=unknown)[keep], region[keep]


def _spread(levels: np.ma.MaskedArray, mosaic: str) -> np.ndarray:
    """Of each tile: how far places of one colour are from their mean."""
    colour = np.tile(colour_cell(mosaic), (2, 2))[:4, :4].ravel()
    parts = [levels[:, colour == index] for index in range(3)]
    misses = np.ma.concatenate([abs(part - part.mean(1)[:, None]) for part in parts], 1)
    return misses.mean(1).filled(0)
