"""Fig. 10: a pan across a scene, with one mask and one exposure."""

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.figures import new_figure, render
from csc_hdr.evaluation.tables import means_by
from csc_hdr.metrics import pu21
from studies.study import Rows, Study

_PAN = 3  # pixels a frame


def run(study: Study) -> tuple[Rows, Tensor]:
    """Measure flicker, the RMS change in PU21 units of a scene point from frame to frame.

    `brightness_flicker` is that of the frame's mean. The scene is still, so the truth has none.
    """
    rows = []
    figure = new_figure(800, 360)
    axes = figure.add_subplot(xlabel="frame", ylabel="RMS change of a scene point (PU21)")
    for index, (_, scene) in enumerate(study.scenes()):
        count = min(3 if study.quick else 12, scene.shape[-1] // (2 * _PAN))
        width = scene.shape[-1] - _PAN * count
        frames = [scene[..., _PAN * frame : _PAN * frame + width] for frame in range(count)]
        lo, hi = CodedCamera()(scene).sensor_range[0].tolist()
        camera, gain = CodedCamera(sensor_range=(lo, hi)), pu21.display_gain(scene)
        videos = {"ground truth": frames}
        for method in study.methods:
            reconstructor = make_reconstructor(method, iterations=study.iterations)
            videos[method] = [reconstructor(camera(frame)) for frame in frames]
        for name, video in videos.items():
            codes = pu21.encode(torch.cat(video) * gain)
            change = codes[1:, ..., :-_PAN] - codes[:-1, ..., _PAN:]
            per_frame = change.square().mean((1, 2, 3))
            brightness = change.mean((1, 2, 3)).square().mean().sqrt()
            rows.append(
                {
                    "video": name,
                    "flicker": float(per_frame.mean().sqrt()),
                    "brightness_flicker": float(brightness),
                }
            )
            if index == 0:
                axes.plot(range(1, count), per_frame.sqrt(), marker="o", label=name)
    axes.legend()
    return means_by(rows, "video"), render(figure)
