"""Cross-validation of candidate calibrations: which of them predicts hidden samples best.

Some samples are hidden, the `fast` model reconstructs the rest, and the result is photographed
again. That needs no truth, and every candidate competes on the same samples.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.kinds import kind_of
from csc_hdr.camera.measurements import measure, peak_exposure, radiance_unit
from csc_hdr.camera.optics import as_psf
from csc_hdr.kernels.fusion import fusing
from csc_hdr.methods.selection import select_models
from csc_hdr.methods.trained_model import TrainedModel

_BLOCKS, _HIDDEN_SHARE, _RIM = 32, 0.1, 3
_DARK = 0.004  # of full scale; below it, the square root would magnify noise
# The share of a block's error by which a candidate must win: as a rule; if a regression has shown a
# significant difference; and if it has extra parameters, which always predict a little better.
_MARGIN, SLIGHTLY, BY_FAR = 0.03, 0.005, 0.125
FIRST_ROUND = 4  # of many candidates, each is first tried on one block in so many
_LEAST_WINS, _WINS_TO_A_LOSS = 3, 4


def held_out_errors(blocks: Blocks, among: np.ndarray | None = None, every: int = 1) -> np.ndarray:
    """Return the mean error of hidden samples' codes in 32 blocks, the same for every candidate.

    `among` flags the only samples to hide. Then the capture's coding counts; otherwise it is taken
    as still. The PSF never does, since samples are predicted from samples. With `every`, only a
    part of those errors is worked out.
    """
    if among is not None:
        return _errors(blocks, among, every)
    if 1 in blocks.errors:
        return blocks.errors[1][::every]
    if every not in blocks.errors:
        blocks.errors[every] = _errors(blocks, None, every)
    return blocks.errors[every]


def _errors(blocks: Blocks, among: np.ndarray | None, every: int) -> np.ndarray:
    chosen = np.linspace(0, len(blocks.origins) - 1, _BLOCKS).round().astype(int)[::every]
    capture = blocks[chosen].capture.with_(psf=as_psf(None))
    draws = np.random.default_rng(0).random((_BLOCKS, 1, *capture.shape[2:]))[::every]
    if among is None:
        capture, hidden = capture.with_(coded_by="attenuation"), draws < _HIDDEN_SHARE
    else:
        hidden = (draws < 2 * _HIDDEN_SHARE) & among[chosen]
    rest = capture.with_(mask=capture.mask * torch.from_numpy(~hidden))
    predicted = capture.expected_image(quickly_solved(rest, peak_exposure(capture)))
    read = capture.image.minimum(capture.response.encode(capture.at_samples(capture.white)))
    # In an even area, a model can copy the samples' rounding, which is no merit.
    slack = capture.half_code * (1 if among is not None else 0.5)
    predicted = predicted - (predicted - read).clamp(-slack, slack)
    error = (_compressed(predicted) - _compressed(read)).abs().numpy()
    counted = hidden & (blocks.mask[chosen] > 0)
    inner = (..., slice(_RIM, -_RIM), slice(_RIM, -_RIM))
    return (error * counted)[inner].sum((1, 2, 3)) / (counted[inner].sum((1, 2, 3)) + 1)


@torch.no_grad()
def quickly_solved(capture: Capture, peak: Tensor | None = None) -> Tensor:
    """Reconstruct blocks by the `fast` model, in the scene's units."""
    peak = (peak_exposure(capture) if peak is None else peak).clamp_min(1e-9)
    with fusing(False):  # on so few pixels, starting a kernel takes longer than it saves
        solved = _model(kind_of(capture))(measure(capture, peak), torch.float32).radiance
    return solved.clamp_min(0) * radiance_unit(capture, peak)


def _compressed(codes: Tensor) -> Tensor:
    return (codes + _DARK).sqrt()


@cache
def _model(kind: str) -> TrainedModel:
    with torch.inference_mode(False):
        return select_models(preset="fast", kind=kind)["colour"].float()


def clearly_lower(
    errors: np.ndarray, others: np.ndarray, margin: float = _MARGIN, share: float = 0.3
) -> bool:
    """Return whether `errors` beat `others` by a margin in a `share` of blocks, and lose in few.

    What belongs to the camera shows all over the frame; what a few blocks show is the scene's.
    """
    pairs = ((errors, others), (others, errors))
    wins, losses = (np.sum(b - a > margin * (b + _DARK / 2)) for a, b in pairs)
    enough = wins >= max(_LEAST_WINS, share * np.count_nonzero(others))
    ratio = errors.sum() / (others.sum() + 1e-30)
    odds = _WINS_TO_A_LOSS * max(ratio, 0.5)  # the more it wins by, the more blocks it may lose
    return bool(enough and ratio < 1 - margin / 2 and wins >= odds * losses)


def predicts_better(candidate: Blocks, stated: Blocks, margin: float = _MARGIN) -> bool:
    return clearly_lower(held_out_errors(candidate), held_out_errors(stated), margin)


def best_candidate(
    stated: Blocks, candidates: Iterable[Blocks], margin: float = _MARGIN
) -> int | None:
    """Return the index of the clearly best candidate, or None. The first wins a tie."""
    best, least = None, None
    for index, candidate in enumerate(candidates):
        least = held_out_errors(stated) if least is None else least
        if held_out_errors(candidate, every=FIRST_ROUND).sum() > least[::FIRST_ROUND].sum():
            continue
        if clearly_lower(errors := held_out_errors(candidate), least, margin):
            best, least = index, errors
    return best


def lowest_candidate(
    stated: Blocks, candidates: list[Blocks], handicaps: list[float]
) -> int | None:
    """Choose like `best_candidate`, in no order. A handicap is a share added to an error."""
    scores = [
        held_out_errors(candidate, every=FIRST_ROUND // 2).sum() * (1 + handicap)
        for candidate, handicap in zip(candidates, handicaps, strict=True)
    ]
    best, own = int(np.argmin(scores)), held_out_errors(stated)
    errors = held_out_errors(candidates[best]) * (1 + handicaps[best])
    # Only a part of the blocks may tell, as colourful ones do of a mosaic.
    return best if clearly_lower(errors, own, 1.5 * BY_FAR, share=0.15) else None
