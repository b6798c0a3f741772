"""§5: rate against distortion, beside OpenEXR's DWAA and JPEG on log radiance."""

import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image
from torch import Tensor

from csc_hdr.compression import compress, decompress
from csc_hdr.core.tensors import percentile
from csc_hdr.display.figures import new_figure, render
from csc_hdr.evaluation.tables import means_by
from csc_hdr.io.formats import exr
from csc_hdr.io.images import read_image, to_pixels, to_tensor
from csc_hdr.metrics.scores import encode_pair, pu21_psnr
from studies.study import Rows, Study


def _sparse(scene: Tensor, quality: int) -> tuple[int, Tensor]:
    content = compress(scene, quality)
    return len(content), decompress(content)


def _dwaa(scene: Tensor, level: int) -> tuple[int, Tensor]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image.exr")
        exr.write(path, to_pixels(scene).clip(max=65504), half=True, dwa_level=level)
        return path.stat().st_size, read_image(path)


def _log_jpeg(scene: Tensor, quality: int) -> tuple[int, Tensor]:
    """Compress by JPEG on the same curve as ours, so that only the transforms differ."""
    knee = float(percentile(scene, 99.9)) / 500
    curve = np.log1p(to_pixels(scene) / knee)
    step, file = curve.max() / 255, BytesIO()
    Image.fromarray((curve / step).round().astype(np.uint8).squeeze()).save(
        file, "JPEG", quality=quality, subsampling=0, optimize=True
    )
    return file.tell(), to_tensor(np.expm1(np.atleast_3d(np.array(Image.open(file))) * step) * knee)


_CODECS = {
    "csc-hdr": (_sparse, (34, 50, 66)),
    "DWAA": (_dwaa, (3000, 1000, 300, 100, 45)),
    "log JPEG": (_log_jpeg, (50, 75, 90, 95, 98)),
}


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    for name, scene in study.scenes():
        for codec, (round_trip, settings) in _CODECS.items():
            for setting in settings:
                size, decoded = round_trip(scene, setting)
                first, second = encode_pair(decoded, scene)
                figures = {
                    "bits_per_pixel": 8 * size / scene[0, 0].numel(),
                    "pu21_psnr": pu21_psnr(decoded, scene),
                    "largest_error": float((first - second).abs().max()),
                }
                rows.append({"scene": name, "codec": codec, "setting": setting, **figures})
    means = means_by(rows, "codec", "setting")
    figure = new_figure(900, 360)
    for axes, (column, label) in zip(
        figure.subplots(1, 2),
        (("pu21_psnr", "PU21-PSNR (dB)"), ("largest_error", "largest error (PU21)")),
        strict=True,
    ):
        for codec in _CODECS:
            points = [
                (row["bits_per_pixel"], row[column]) for row in means if row["codec"] == codec
            ]
            axes.plot(*zip(*points, strict=True), marker="o", label=codec)
        axes.set(xlabel="bits a pixel", ylabel=label)
        axes.legend()
    return rows + [{"scene": "mean", **row} for row in means], render(figure)
