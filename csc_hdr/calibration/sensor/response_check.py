"""Whether the response contradicts the data, and which named curve does not.

A response and the mask's levels share an unknown exponent: gamma 2 and a level of 1/4 look like
gamma 1 and 1/2. So curves of one shape are told apart by how far they need the levels moved.
"""

from dataclasses import replace

import numpy as np
import torch

from csc_hdr.calibration.evidence.agreement import explains_better
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.regression import LEAST_TRIPLETS, Regression
from csc_hdr.calibration.exposure.exposures import CLEAR, ExposureFit, bend_hats
from csc_hdr.calibration.exposure.parameters import Exposures
from csc_hdr.camera.response import Response

MOST_BEND = 0.02  # a misfit from this size up shows in the picture
_USUAL = ("linear", "srgb", "gamma:2.2")
_RARE = ("gamma:1.8", "gamma:2", "gamma:2.4", "gamma:2.6", "gamma:2.8")
_TRIPLETS = 4000
# What a right response leaves: this much misfit, and levels that are off by this share.
_LIKELY_BEND, _LIKELY_LEVEL_ERROR = 0.004, 0.08
_DOUBTFUL, _PLAUSIBLE = 7.0, 3.0


def better_response(
    fit: ExposureFit, found: Exposures, ceiling: float, anchored: bool
) -> Response | None:
    """A curve that fits where the capture's own, under which `found` was fitted, does not.

    `anchored` says that the mask's levels were stated, and not read from this very capture.
    """
    blocks = fit.stated
    doubtful = _doubt(fit, found, anchored, all_over=True) >= _DOUBTFUL
    # Moved levels can hide most of a wrong curve, such as gamma 2.2 for sRGB.
    levels_moved = anchored and "levels" in found.changed and len(found.mask.knots) >= 3
    if not (doubtful or levels_moved):
        return None
    own, scores = blocks.capture.response, {}
    # With two levels, some gamma would explain any error in their ratio.
    names = _USUAL + _RARE if doubtful and anchored and _is_a_power(found) else _USUAL
    for response in map(Response.parse, names):
        if response != own:
            ceiling_there = float(
                response.decode(own.encode(blocks.capture.white.new_tensor(ceiling)))
            )
            white = response.decode(own.encode(blocks.capture.white))
            other = blocks.with_(replace(blocks.capture, response=response, white=white))
            rival = ExposureFit(
                other,
                _TRIPLETS,
                ceiling_there,
                fit.placed and (fit.placed[0], found.mask.placement),
            )
            needed = rival.clear_changes(["levels", "black"])
            score = _doubt(rival, needed, anchored) + ("black" in needed.changed)
            fits = score == 0 or (doubtful and score < _PLAUSIBLE)
            # In fine texture nothing may speak against a curve, and still nothing for it.
            if fits and explains_better(rival.judged(needed), fit.judged(fit.start)):
                scores[response] = score
    return min(scores, key=scores.__getitem__, default=None)


def fits_the_inverse_better(blocks: Blocks, ceiling: float) -> bool:
    """Whether a table gives the exposure at each value, where it was taken the other way."""
    capture, own = blocks.capture, blocks.capture.response
    if own.kind != "table":
        return False
    inverse = Response("table", 1.0, own.encoded, own.linear)
    other = blocks.with_(
        replace(capture, response=inverse, white=inverse.decode(own.encode(capture.white)))
    )
    there = float(inverse.decode(own.encode(capture.white.new_tensor(ceiling))))
    fits = ExposureFit(other, _TRIPLETS, there), ExposureFit(blocks, _TRIPLETS, ceiling)
    return explains_better(*(fit.judged(fit.clear_changes(["black"])) for fit in fits))


def bend(fit: ExposureFit, found: Exposures, all_over: bool = False) -> float:
    """The RMS relative misfit that a free response would remove, and levels and black not."""
    if len(fit.triplets) < LEAST_TRIPLETS:
        return 0.0
    plain, bent = (fit.system(found, ["levels", "black", *more]) for more in ((), ("bend",)))
    step = bent.step()
    if bent.evidence(step, bent.columns["bend"]) < CLEAR:
        return 0.0
    if all_over and not explains_better(_bent(fit, found, bent, step), fit.judged(found)):
        return 0.0
    return bent.size(bent.design @ step - plain.design @ plain.step())


def _bent(fit: ExposureFit, found: Exposures, system: Regression, step: np.ndarray) -> Blocks:
    """The blocks after a step that bends the response."""
    blocks = fit.judged(found.moved(["levels", "black"], system.columns, step))
    capture, codes, zero = blocks.capture, torch.linspace(0, 1, 257), float(blocks.zero.mean())
    reading = capture.response.decode(codes).numpy()
    signal = (reading - zero) * np.exp(-bend_hats(reading) @ step[system.columns["bend"]])
    table = np.maximum.accumulate(signal - signal[0]) + 1e-6 * codes.numpy()
    response = Response.from_table(codes.numpy(), table)
    black = capture.black - zero - float(signal[0] / table[-1])
    white = response.decode(capture.response.encode(capture.white))
    return blocks.with_(replace(capture, response=response, black=black, white=white))


def _doubt(fit: ExposureFit, found: Exposures, anchored: bool, all_over: bool = False) -> float:
    gains = found.mask.log_gains[:-1]
    level_error = float(np.sqrt(np.mean(gains**2))) if anchored and len(gains) else 0.0
    return (bend(fit, found, all_over) / _LIKELY_BEND) ** 2 + (
        level_error / _LIKELY_LEVEL_ERROR
    ) ** 2


def _is_a_power(found: Exposures) -> bool:
    """Whether three or more levels are all off by one exponent."""
    stops, gains = np.log(found.mask.knots / found.mask.knots[-1]), found.mask.log_gains
    if len(stops) < 3:
        return False
    return bool(np.abs(gains - stops * (gains @ stops) / (stops @ stops)).max() < 0.05)
