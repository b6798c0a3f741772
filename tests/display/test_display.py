import shutil
import subprocess

import numpy as np
import pytest
import torch

from csc_hdr import CodedCamera
from csc_hdr.core.tensors import luminance
from csc_hdr.display import Display, clipping_map, error_map, false_colour, ssim_map, tone_map
from csc_hdr.display.tone_mapping import tone_curve
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_image, write_image


def distance_from_pfstmo(scene, display):
    """The mean gap between the two curves over the image's pixels, in log₁₀ cd/m²."""
    if not shutil.which("pfstmo_mantiuk08"):
        pytest.skip("needs pfstmo")
    write_image("scene.pfm", scene)
    screen = f"g={display.gamma}:l={display.peak}:b={display.black}"
    screen += f":k={display.reflectivity}:a={display.ambient}"
    stream = subprocess.check_output(["pfsinpfm", "scene.pfm"])
    subprocess.run(
        ["pfstmo_mantiuk08", "-d", screen, "--output-tone-curve=curve.csv"],
        input=stream,
        capture_output=True,
        check=True,
    )
    _, x, y, _ = np.loadtxt("curve.csv", delimiter=",").T
    pixels = luminance(scene).clamp_min(1e-8).log10().numpy()
    return np.abs(np.interp(pixels, x, y) - np.interp(pixels, *tone_curve(scene, display))).mean()


@pytest.mark.parametrize(
    "display", [Display(), Display(100, 0.8, 400), Display(500, 0.5, 10, gamma=2.6)]
)
def test_the_curve_follows_pfstmo(display):
    assert distance_from_pfstmo(demo_scene(), display) < 0.06


@pytest.mark.parametrize("name", ["lebombo", "potsdamer_platz", "thatch_chapel"])
def test_the_curve_follows_pfstmo_on_real_scenes(data, name):
    assert distance_from_pfstmo(read_image(data / "val" / f"{name}_1k.hdr"), Display()) < 0.06


def test_the_curve_rises_and_fits_the_display(scene):
    display = Display(ambient=2000)
    _, shown = tone_curve(scene, display)
    assert (np.diff(shown) >= 0).all()
    assert (10 ** shown[0], 10 ** shown[-1]) == pytest.approx(
        (display.darkest, display.brightest), rel=0.02
    )


@pytest.mark.parametrize(
    "image",
    [
        torch.zeros(1, 3, 4, 4),
        torch.ones(1, 1, 1, 1),
        (torch.arange(64.0) - 30).exp().view(1, 1, 8, 8),
    ],
)
def test_extreme_images_still_give_pictures(image):
    for picture in (
        tone_map(image),
        false_colour(image),
        error_map(image, image),
        ssim_map(image, image),
    ):
        assert picture.shape[1] == 3 and 0 <= picture.min() <= picture.max() <= 1


def test_error_maps_light_up_only_at_the_error(scene):
    damaged = scene.clone()
    damaged[..., 20:30, 100:110] *= 4
    for view in (error_map, ssim_map):
        changed = (view(damaged, scene) != view(scene, scene)).any(1)[0].nonzero()
        assert len(changed) >= 100 and (changed - torch.tensor([25, 105])).abs().max() <= 10


def test_clipping_map_marks_only_what_no_sample_saw():
    scene = torch.tensor([1e-5, 0.3, 30, 1e3]).repeat_interleave(16).expand(1, 3, 16, 64)
    marks = clipping_map(CodedCamera("fixed", sensor_range=(0.001, 1))(scene))
    assert marks[0, :, 8, 8::16].T.tolist() == [[0, 0, 1], [0, 0, 0], [0, 0, 0], [1, 0, 0]]
