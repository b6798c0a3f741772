"""Gains that repeat every eight columns, as a sensor with eight amplifiers has."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks

_PERIOD, _REACH = 8, 2  # the neighbours are of one colour and one row
_LEAST_SNR, _LEAST_BLOCKS = 8, 12
_LEAST_GAIN, _MOST_GAIN = 0.001, 0.08
_SMOOTH = 0.06  # relative; texture under this counts alike
_LEAST_SIGNAL = 2.5  # over the scatter of single columns
_LEAST_AGREEMENT = 0.7  # the share of blocks that must lean the same way


def find_column_gains(several: Iterable[Blocks]) -> Tensor | None:
    """Return a (1, 8) tile of gains, if all parts of some Bayer frames show the same ones.

    Odd and even columns each keep their mean, which is part of the white balance.
    """
    blocks = Blocks.joined(several)
    phase = np.arange(_REACH, blocks.shape[3] - _REACH) % _PERIOD  # blocks start on whole periods
    sums, weights = _bends(blocks, 0.0)
    if len(phase) < 3 * _PERIOD or np.count_nonzero(weights.all(1)) < _LEAST_BLOCKS:
        return None
    is_at = phase[:, None] == np.arange(_PERIOD)
    usual = sums.sum(0) @ is_at / (weights.sum(0) @ is_at)
    usual -= usual.mean()
    # A wall's joints are not in every period, and a fence is in only a part of the picture.
    scatter = np.std(sums.sum(0) / weights.sum(0) - usual[phase])
    agreement = weights[sums @ usual[phase] > 0].sum() / weights.sum()
    if usual.std() < _LEAST_SIGNAL * scatter or agreement < _LEAST_AGREEMENT:
        return None
    for _ in range(2):  # the weights took a part of the gains for texture
        sums, weights = _bends(blocks, usual[phase])
        usual += sums.sum(0) @ is_at / (weights.sum(0) @ is_at)
    identity = np.eye(_PERIOD)
    bend_of = identity - (np.roll(identity, _REACH, 0) + np.roll(identity, -_REACH, 0)) / 2
    log_gains = np.linalg.pinv(bend_of) @ usual
    if not _LEAST_GAIN < np.abs(log_gains).max() < _MOST_GAIN:
        return None
    return torch.from_numpy(np.exp(log_gains)).float()[None]


def _bends(blocks: Blocks, known: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Sum how far a block's inner columns lie over their neighbours, beyond what is `known`.

    Their weights are summed too.
    """
    light = blocks.light[:, 0].clip(1e-9)
    level, variance = np.log(light), blocks.light_variance[:, 0] / light**2
    usable = blocks.unclipped[:, 0] & (variance < _LEAST_SNR**-2)
    before, own, after = slice(-2 * _REACH), slice(_REACH, -_REACH), slice(2 * _REACH, None)
    bend = level[..., own] - (level[..., before] + level[..., after]) / 2 - known
    usable = usable[..., before] & usable[..., own] & usable[..., after]
    # A whole period sets each weight, so that it favours no phase, and no edge's flank counts.
    largest = torch.max_pool1d(torch.from_numpy(np.where(usable, bend**2, 1)), _PERIOD + 1, 1, 4)
    weight = usable / (largest.numpy() + _SMOOTH**2) ** 2
    return (weight * bend).sum(1), weight.sum(1)
