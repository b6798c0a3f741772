"""The steps that choose the response.

A response and the mask's levels share an unknown exponent: gamma 2 and a level of 1/4 look like
gamma 1 and 1/2. So stated levels favour the curve that leaves them where they are.
"""

from dataclasses import replace

import numpy as np
import torch

from csc_hdr.calibration.diagnostics import NO_RESPONSE, Diagnostic
from csc_hdr.calibration.estimate import Estimate
from csc_hdr.calibration.evidence.harm import harms
from csc_hdr.calibration.evidence.held_out import best_candidate, predicts_better
from csc_hdr.calibration.exposure.exposures import response_bsplines
from csc_hdr.calibration.exposure.steps import ROUGH_TRIPLETS, find_tile, fit_exposures
from csc_hdr.calibration.thresholds import CLEAR, LEAST_SAMPLES, VISIBLE
from csc_hdr.camera.response import Response

_USUAL = ("linear", "srgb", "gamma:2.2")
# With two levels, one of these would explain any error in their ratio.
_RARE = ("gamma:1.8", "gamma:2", "gamma:2.4", "gamma:2.6", "gamma:2.8")
_MARGIN = 0.08


def choose_response(estimate: Estimate) -> Estimate:
    """Try the named curves, if the fit asked for other levels, a negative black or a bend."""
    if not estimate.looks_at("response"):
        return estimate
    own, exposures = estimate.nominal.capture.response, estimate.fitted
    if exposures.mask.flattens() and not estimate.fit(ROUGH_TRIPLETS).follows_the_mask():
        return estimate  # no curve hides a mask altogether
    anchored = not estimate.scope.finds_levels
    moved = anchored and float(np.abs(exposures.mask.log_gains).max()) > 3 * VISIBLE
    bent = _bent(estimate) is not None or _is_under_zero(estimate)
    if own.kind == "table":
        inverse = _under(estimate, Response("table", 1.0, own.encoded, own.linear), ["black"])
        if predicts_better(inverse.judged, _under(estimate, own, ["black"]).judged, _MARGIN):
            finding = "the capture fits its response table better when read the other way round"
            return estimate.unexplained(Diagnostic(finding, "inverse_response"))
    if not (moved or bent):
        return estimate
    names = _USUAL + _RARE * (moved and len(exposures.mask.knots) > 2)
    curves = [curve for curve in map(Response.parse, names) if curve != own]
    free = ["black"] + ["levels"] * (not anchored)
    candidates = [_under(estimate, curve, free) for curve in curves]
    stated = _under(estimate, own, free)
    best = best_candidate(
        stated.judged, (candidate.judged for candidate in candidates), _MARGIN / (1 + anchored)
    )
    if best is None:
        return estimate
    winner = fit_exposures(find_tile(candidates[best]) if not estimate.design else candidates[best])
    # Where other levels explain it as well, the curve must bring them nearer to the stated ones.
    nearer = np.abs(winner.fitted.mask.log_gains).max() < np.abs(exposures.mask.log_gains).max() / 3
    if anchored and not predicts_better(winner.judged, _admissible(estimate).judged, _MARGIN):
        return (
            winner if nearer and not predicts_better(estimate.judged, winner.judged) else estimate
        )
    return winner


def _under(estimate: Estimate, response: Response, free: list[str]) -> Estimate:
    """Return the estimate with another response, and with the `free` groups fitted anew."""
    stated = estimate.stated.capture.response
    candidate = estimate.with_(response=None if response == stated else response)
    free = [name for name in free if name != "black" or estimate.looks_at("black_level")]
    fitted = candidate.fit(ROUGH_TRIPLETS).clear_changes(free, [n for n in free if n == "levels"])
    return _admissible(candidate.with_exposures(fitted))


def _lowest_shift(estimate: Estimate) -> float:
    """Return the lowest change of black: down to half a code under zero, as if truncating."""
    capture = estimate.nominal.capture
    return -float(capture.black.min()) - capture.half_code


def _is_under_zero(estimate: Estimate) -> bool:
    return estimate.fitted.black < _lowest_shift(estimate) - 2 * estimate.nominal.capture.half_code


def _admissible(estimate: Estimate) -> Estimate:
    """Keep the black level physical. A negative one would mimic a curve's toe, and hide it."""
    if estimate.fitted.black >= _lowest_shift(estimate):
        return estimate
    fit, groups = estimate.fit(ROUGH_TRIPLETS), estimate.fitted.changed - {"black"}
    held = fit.refined(replace(estimate.fitted, black=_lowest_shift(estimate), changed=groups))
    return estimate.with_exposures(replace(held, changed=groups | {"black"}))


def require_a_response(estimate: Estimate) -> Estimate:
    """Ask for an unknown response that neither stated levels, a toe nor a pedestal have shown.

    A mosaic is linear unless its data say otherwise.
    """
    capture, scope = estimate.corrected.capture, estimate.scope
    is_anchored = not scope.finds_levels and len(estimate.fitted.mask.knots) > 1
    is_anchored &= not scope.mask_adapts
    if not scope.must_find("response") or capture.cfa or is_anchored:
        return estimate
    has_a_pedestal = float(capture.black.min()) > 4 * capture.half_code
    if capture.response.kind == "srgb" or (capture.response.kind == "linear" and has_a_pedestal):
        return estimate
    return estimate.unexplained(NO_RESPONSE)


def check_response(estimate: Estimate) -> Estimate:
    """Diagnose a misfit of the response that no named curve has removed."""
    name = estimate.nominal.capture.response.name
    if bent := better_curve(estimate):
        finding = f"the response, {name}, contradicts the data by {bent[1]:.0%}; no named one fits"
        cause = "inverse_response" if name == "table" else "response"
        harm = harms(estimate.corrected, bent[0].corrected)
        return estimate.noting(Diagnostic(finding, cause).weighed(harm))
    if "sensor_range" in estimate.scope.unknown or estimate.fitted.black >= 0:
        return estimate
    held = _admissible(estimate)
    if _is_under_zero(estimate) and predicts_better(estimate.judged, held.judged, _MARGIN):
        finding = f"under the response {name}, no light would read less than the lowest code"
        harm = harms(held.corrected, estimate.corrected)
        return held.noting(Diagnostic(finding, "range").weighed(harm))
    return held


def better_curve(estimate: Estimate) -> tuple[Estimate, float] | None:
    """Return the estimate under a free curve, if that predicts better; and the misfit that it
    removes."""
    bent = _bent(estimate) if estimate.looks_at("response") else None
    return bent if bent and predicts_better(bent[0].judged, estimate.judged) else None


def _bent(estimate: Estimate) -> tuple[Estimate, float] | None:
    """Fit a free curve. If that clearly removes a visible misfit, also return the misfit's RMS."""
    fit, found = estimate.fit(ROUGH_TRIPLETS), estimate.fitted
    if len(fit.triplets) < LEAST_SAMPLES:
        return None
    plain, bent = (fit.system(found, ["levels", "black", *more]) for more in ((), ("bend",)))
    step = bent.step()
    size = bent.size(bent.design @ step - plain.design @ plain.step())
    if size < VISIBLE or bent.evidence(step, bent.columns["bend"]) < CLEAR:
        return None
    moved = found.moved(["levels", "black"], bent.columns, step)
    blocks, codes = estimate.nominal, torch.linspace(0, 1, 257)
    reading, zero = blocks.capture.response.decode(codes).numpy(), float(blocks.zero.mean())
    gain = np.exp(-response_bsplines(reading) @ step[bent.columns["bend"]])
    signal = (reading - zero - moved.black) * gain
    table = np.maximum.accumulate(signal - signal[0]) + 1e-6 * codes.numpy()
    moved = replace(moved, black=-zero - float(signal[0] / table[-1]), changed=found.changed)
    candidate = estimate.with_(response=Response.from_table(codes.numpy(), table))
    return candidate.with_exposures(moved), size
