"""Which pixels share a colour. Those that do rise and fall together from place to place."""

import numpy as np

from csc_hdr.calibration.evidence.agreement import holds_all_over
from csc_hdr.calibration.evidence.blocks import SIDE, Blocks
from csc_hdr.camera.mosaic import colour_cell

_REACH = 12
_MUCH_BETTER, _VISIBLE, _FITS = 0.8, 0.003, 0.15


def likelier_mosaic(blocks: Blocks, knows_mask: bool) -> str | None:
    """A mosaic that clearly fits better than the stated one. Red cannot be told from blue."""
    stated = blocks.capture.bayer
    if stated is None or "+" in stated or blocks.shape[2:] != (SIDE, SIDE):
        return None
    # An unknown black makes exposures look like colours, in groups of another size.
    any_size = not knows_mask and blocks.capture.black.any()
    order, kinds = stated[-4:], ("", "quad-") if any_size else (stated[:-4],)
    rivals = [kind + name for kind in kinds for name in (order, _mirrored(order))]
    levels, region = _phase_levels(blocks)
    if len(levels) < 20:
        return None
    if not knows_mask:
        levels = _without_constants(levels)
    cost = {name: _spread(levels, name) for name in rivals}
    best, second = sorted(rivals, key=lambda name: np.median(cost[name]))[:2]
    if best == stated or np.median(cost[best]) + _VISIBLE > min(
        _MUCH_BETTER * np.median(cost[second]), _FITS
    ):
        return None
    # Motion or a wrong black moves whole exposures, which may lie as another mosaic's colours do.
    rest = _misses(levels, best)
    own, other = (
        np.median(_spread(rest, stated[:-4] + name)) for name in (order, _mirrored(order))
    )
    if len(best) != len(stated) and own < 0.9 * other:
        return None
    votes = (cost[stated] - cost[best]) / (cost[stated] + cost[best] + _VISIBLE)
    return best if holds_all_over(votes, region) else None


def _mirrored(order: str) -> str:
    return order[1::-1] + order[:1:-1]


def _without_constants(levels: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Less each place's exposure and colour gain, though each is known in other tiles."""
    for _ in range(6):
        levels = levels - levels.mean(1)[:, None]
        levels = levels - levels.mean(0)
    return levels - np.ma.median(levels, 0)


def _phase_levels(blocks: Blocks) -> tuple[np.ma.MaskedArray, np.ndarray]:
    """(tiles, 16): the log light of each place in a 4×4 cell, centred alike; and the regions."""
    position, centres = np.arange(SIDE), np.array([_REACH, SIDE - _REACH])
    tent = (1 - np.abs(position + 0.5 - centres[:, None]) / _REACH).clip(0)
    weights = (
        (tent[:, None] * (position % 4 == np.arange(4)[:, None])).reshape(-1, SIDE) * 4 / _REACH
    )

    def means(values: np.ndarray) -> np.ndarray:
        tiles = (weights @ values[:, 0] @ weights.T).reshape(-1, len(centres), 4, len(centres), 4)
        return tiles.swapaxes(2, 3).reshape(-1, 16)

    light, noise = (means(v * blocks.unclipped) for v in (blocks.light, blocks.light_variance))
    unknown = (means(~blocks.unclipped) > 0.002) | (light**2 < 16 * noise) | (light <= 0)
    unknown |= means(blocks.reading - blocks.zero) ** 2 < 400 * means(blocks.rounding)
    keep = (~unknown).sum(1) >= 8
    corners = (centres[:, None] * SIDE + centres).ravel()
    region = blocks.region_of((np.arange(len(blocks.origins))[:, None] * SIDE**2 + corners).ravel())
    return np.ma.array(np.log(light.clip(1e-9)), mask=unknown)[keep], region[keep]


def _colours(mosaic: str) -> np.ndarray:
    return np.tile(colour_cell(mosaic), (2, 2))[:4, :4].ravel()


def _misses(levels: np.ma.MaskedArray, mosaic: str) -> np.ma.MaskedArray:
    """From the mean of each colour's places in a tile."""
    colour = _colours(mosaic)
    return levels - np.ma.stack([levels[:, colour == c].mean(1) for c in range(3)], 1)[:, colour]


def _spread(levels: np.ma.MaskedArray, mosaic: str) -> np.ndarray:
    counts = (levels[:, _colours(mosaic) == colour].count(1) for colour in range(3))
    freedom = sum(np.sqrt(count * (count - 1)) for count in counts)
    return abs(_misses(levels, mosaic)).sum(1).filled(0) / freedom
