"""Masks that follow the scene, or that change from frame to frame.

The fit of a mask's levels assumes that the scene's texture knows nothing of the mask. Where a mask
was computed from the scene, its edges are the scene's, so it is taken as it is stated.
"""

import numpy as np

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.capture import Capture
from csc_hdr.core.tensors import has_values, plainly_on_cpu

_COARSE_SHARE, _CORRELATION = 0.3, -0.75
_EVEN_SHARE, _EVEN = 0.3, 0.1
_BLOCKS, _LEAST_RATIO = 60, 1.2


def follows_the_scene(blocks: Blocks) -> bool:
    """Return whether the mask is darker where the scene is brighter, or has steps only in places.

    A designed pattern is alike in every block.
    """
    present, axes = blocks.mask > 0, (1, 2, 3)
    count = present.sum(axes)
    if np.count_nonzero(count) < 2:
        return False

    def mean(values: np.ndarray) -> np.ndarray:
        return (values * present).sum(axes)[count > 0] / count[count > 0]

    stops = np.log(blocks.mask.clip(1e-9), dtype=float)
    level = mean(stops)
    spread = (mean(stops**2) - level**2).clip(0)
    if np.quantile(spread, _EVEN_SHARE) + 1e-6 < _EVEN * spread.mean():
        return True
    if level.var() <= _COARSE_SHARE * (level.var() + spread.mean()) + 1e-6:
        return False
    light = mean(np.log(np.abs(blocks.light) + 1e-9))
    return bool(np.corrcoef(level, light)[0, 1] < _CORRELATION)


def with_the_coding_to_solve(capture: Capture) -> Capture:
    """Take a capture that is coded by time as still, unless its exposures interleave.

    The models for motion compare each sample with a shorter one beside it, and fail with none.
    """
    if capture.coded_by != "time" or not has_values(capture.image):
        return capture
    with plainly_on_cpu():
        blocks = Blocks.of(capture[0], _BLOCKS)
    exposures = blocks.mask[blocks.mask > 0]
    is_even = exposures.size and exposures.max() < _LEAST_RATIO * exposures.min()
    return (
        capture.with_(coded_by="attenuation") if is_even or follows_the_scene(blocks) else capture
    )
