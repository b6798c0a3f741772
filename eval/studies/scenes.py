"""Figs. 1, 7 and 8."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.core.tensors import luminance
from csc_hdr.display import error_map, exposure_slices, false_colour, scanline_plot, tone_map
from csc_hdr.display.figures import panels
from csc_hdr.display.maps import stop_limits
from studies.study import Rows, Study

_MOST_PICTURED = 8


def recovered_stops(estimate: Tensor, scene: Tensor) -> float:
    """Return the longest run of half-stop bands that are mostly right to a quarter stop."""
    truth, found = (
        luminance(image).clamp_min(1e-30).log2().flatten() for image in (scene, estimate)
    )
    darkest, brightest = stop_limits(scene)
    band = ((truth - darkest) * 2).floor().long()
    close = ((found - truth).abs() < 0.25)[band >= 0]
    counts, hits = band[band >= 0].bincount(), band[band >= 0].bincount(close.float())
    longest = run = 0
    for count, hit in zip(counts.tolist(), hits.tolist(), strict=True):
        run = run + 1 if 2 * hit > count or (count == 0 and run) else 0
        longest = max(longest, run)
    return min(longest / 2, brightest - darkest)


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    pictures: dict[str, Tensor] = {}
    for index, (name, scene) in enumerate(study.scenes()):
        darkest, brightest = limits = stop_limits(scene)
        for method in study.methods:
            estimate, scores = study.trial(method, CodedCamera(), scene)
            ranges = {
                "scene_stops": brightest - darkest,
                "recovered_stops": recovered_stops(estimate, scene),
            }
            rows.append({"scene": name, "method": method, **ranges, **scores})
        if index < _MOST_PICTURED:
            row = int(luminance(scene)[0, 0].amax(1).argmax())
            pictures |= {
                f"{name}: {method}": tone_map(estimate, like=scene),
                f"{name}: in stops": false_colour(estimate, limits),
                f"{name}: truth in stops": false_colour(scene, limits),
                f"{name}: squared error": error_map(estimate, scene),
                f"{name}: exposures": exposure_slices(estimate),
                f"{name}: scanline": scanline_plot({"truth": scene, method: estimate}, row),
            }
    return rows, panels(pictures, 3, width=480)
