"""The one path from blocks of a capture to its correction. Each step is a pure function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import FLICKER, MOTION, Diagnostic
from csc_hdr.calibration.estimate import Estimate
from csc_hdr.calibration.evidence.blocks import SIDE, Blocks
from csc_hdr.calibration.evidence.harm import harms
from csc_hdr.calibration.exposure import steps as exposure
from csc_hdr.calibration.exposure.adaptive import follows_the_scene
from csc_hdr.calibration.exposure.motion import has_flicker, has_motion, static_samples
from csc_hdr.calibration.exposure.tiles import NoPattern
from csc_hdr.calibration.scope import Scope
from csc_hdr.calibration.sensor import mosaics, responses
from csc_hdr.calibration.sensor import steps as sensor
from csc_hdr.calibration.sensor.white_level import safe_ceiling

# The fields of a correction that each part governs.
_FIELDS = {
    "response": ("response",),
    "mask": ("mask", "site_gains"),
    "black_level": ("black_shift",),
    "white_level": ("white_level",),
    "noise": ("noise",),
    "psf": ("psf",),
    "coded_by": ("coded_by",),
}
# And the attributes of a capture.
_ATTRIBUTES = {
    "black_level": ("black", "sensor_range"),
    "white_level": ("white",),
    "noise": ("shot_noise", "read_noise"),
}
_SWAY_THE_REST = {"response", "mask", "black_level"}


def refine(estimate: Estimate) -> Estimate:
    """Alternate the fits of noise and exposures. In a dim scene, a rough black spoils the noise."""
    rough = sensor.find_noise(estimate)
    fine = exposure.find_site_gains(sensor.choose_rounding(exposure.refine_exposures(rough)))
    if fine.found.site_gains is not None:  # they had biased the levels
        fine = exposure.refine_exposures(fine)
    moved = abs(fine.fitted.black - rough.fitted.black) + abs(fine.fitted.gap - rough.fitted.gap)
    read_noise = float(fine.corrected.capture.read_noise.min())
    is_stale = fine.found.noise is not None and moved > 0.1 * read_noise
    return sensor.find_noise(fine) if is_stale or fine.found.site_gains is not None else fine


def choose_coding(estimate: Estimate) -> Estimate:
    """Choose between still and moving."""
    if not estimate.looks_at("coded_by"):
        return estimate
    if estimate.stated.capture.coded_by != "time":
        if not has_motion(estimate.corrected):
            return estimate
        bent = responses.better_curve(estimate)  # a wrong response makes them disagree too
        if bent and not has_motion(bent[0].corrected):
            return estimate
        estimate = estimate.with_(coded_by="time")
    return estimate.noting(FLICKER) if has_flicker(estimate.corrected) else estimate


def refine_where_static(estimate: Estimate) -> Estimate:
    """Refine on the static samples alone. Elsewhere, motion passes for noise and biases levels."""
    whole = estimate.stated
    is_timed = estimate.nominal.capture.coded_by == "time"
    if not is_timed or whole.shape[2:] != (SIDE, SIDE) or estimate.scope.mask_adapts:
        return estimate
    mask = whole.capture.mask * torch.from_numpy(static_samples(estimate.corrected))
    static = replace(estimate, stated=whole.with_(whole.capture.with_(mask=mask)))
    return replace(refine(static), stated=whole)


STEPS: tuple[Callable[[Estimate], Estimate], ...] = (
    exposure.find_tile,
    exposure.note_two_gains,
    exposure.fit_exposures,
    mosaics.require_a_mosaic,
    mosaics.choose_mosaic,
    exposure.require_a_tile,
    exposure.find_placement,
    responses.choose_response,
    exposure.check_the_mask_is_there,
    exposure.check_for_an_unstated_mask,
    sensor.find_white,
    refine,
    exposure.split_black,
    exposure.check_levels_are_known,
    responses.require_a_response,
    exposure.require_a_black_level,
    choose_coding,
    sensor.narrow_psf,
    refine_where_static,
    responses.check_response,
)


def estimate_correction(blocks: Blocks, mask: Tensor, scope: Scope) -> Correction:
    """Estimate everything, and then restore what is fixed, with a diagnostic if it had moved.

    `mask` is that of a whole frame.
    """
    if "mask" not in scope.unknown and follows_the_scene(blocks):
        # Its steps are no evidence of a curve or of motion either.
        blind = {"mask", "response", "coded_by"}
        scope = replace(scope, known=scope.known | blind, mask_adapts=True)
    try:
        estimate = _run(blocks, mask, scope)
    except NoPattern:
        if not scope.may_have_no_mask:
            raise
        unmasked = replace(scope, unknown=scope.unknown - {"mask"})
        return replace(estimate_correction(blocks, mask, unmasked), tile=torch.ones(1, 1))
    found = estimate.found
    contradicted = [
        part
        for part, fields in _FIELDS.items()
        if part in scope.fixed and any(getattr(found, name) is not None for name in fields)
    ]
    diagnostics = found.diagnostics
    if contradicted and not any(one.mosaic for one in diagnostics):
        # The first may have caused the others.
        against = _against_all if scope.is_measured else _against
        harm = harms(_restored(estimate, contradicted), estimate.corrected)
        diagnostics = (against(contradicted[0], estimate).weighed(harm), *diagnostics)
    if scope.is_exact:
        return Correction(diagnostics=diagnostics)
    if swaying := _SWAY_THE_REST.intersection(contradicted):
        # Under what is wrongly stated, the exposures would disagree as if something had moved.
        held = replace(scope, known=scope.known | swaying | {"coded_by"})
        found = replace(_run(blocks, mask, held).found, coded_by=found.coded_by)
    kept: dict[str, Any] = {
        name: None for part in scope.fixed & _FIELDS.keys() for name in _FIELDS[part]
    }
    if scope.is_measured:
        kept["black_gap"] = 0.0
    if any(one.mosaic for one in diagnostics):
        kept["cfa"] = None
    return replace(found, **kept, diagnostics=diagnostics)


def _restored(estimate: Estimate, parts: list[str]) -> Blocks:
    """Return the corrected blocks, with some parts as they were stated."""
    names = [name for part in parts for name in _ATTRIBUTES.get(part, (part,))]
    stated = {name: getattr(estimate.stated.capture, name) for name in names}
    return estimate.stated.with_(estimate.corrected.capture.with_(**stated))


def _run(blocks: Blocks, mask: Tensor, scope: Scope) -> Estimate:
    ceiling = float(blocks.capture.response.encode(torch.tensor(safe_ceiling(blocks))))
    estimate = Estimate(blocks, mask, scope, ceiling)
    for step in STEPS:
        estimate = step(estimate) if estimate.found.is_explained else estimate
    return estimate


def _finding(part: str, estimate: Estimate) -> str:
    capture = estimate.corrected.capture
    shot, read = (float(level.max()) for level in (capture.shot_noise, capture.read_noise))
    return {
        "response": f"the response is {capture.response.name}",
        "mask": "the mask's levels or its place are others",
        "black_level": f"the black level is {float(capture.black.mean()):.4g}",
        "white_level": f"the white level is {np.min(estimate.found.white_level or 1):.4g}",
        "noise": f"the noise is {shot:.2g} {read:.2g}",
        "psf": "the capture is sharper than its PSF allows",
        "coded_by": MOTION.finding,
    }[part]


def _against(part: str, estimate: Estimate) -> Diagnostic:
    name = {"psf": "PSF", "coded_by": "coding"}.get(part, part.replace("_", " "))
    finding = f"the stated {name} is kept, but by the data {_finding(part, estimate)}"
    return Diagnostic(finding, part if part in ("mask", "coded_by") else f"stated {part}")


def _against_all(part: str, estimate: Estimate) -> Diagnostic:
    if part == "coded_by":
        return MOTION
    what = "mask" if part in _SWAY_THE_REST else "calibration"
    finding = f"the {what} does not explain this capture: by the data {_finding(part, estimate)}"
    return Diagnostic(finding, "calibration")
