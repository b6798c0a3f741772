"""The solvers see as far into the shadows as the sensor does."""

import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.metrics.scores import pu21_psnr

METHODS = {
    "default": lambda: CSCHDRReconstructor.pretrained(kind="bayer", check=False),
    "fast": lambda: CSCHDRReconstructor.pretrained(kind="bayer", preset="fast", check=False),
    "log-admm": lambda: CSCHDRReconstructor(check=False),
    "interpolation": lambda: Interpolation(check=False),
}


def electrons_under(bits, scene):
    """Photograph the same electrons, with the same noise, under a converter of any depth."""
    top = 2**bits - 1
    camera = CodedCamera(
        Mask("interleaved", (1, 1 / 8), 2),
        psf=None,
        response="linear",
        bits=bits,
        bayer="RGGB",
        sensor_range=(0, top),
        black_level=168 / top,
        shot_noise=1 / top,
        read_noise=2 / top,
    )
    return camera(scene, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("method", METHODS)
def test_room_above_the_scene_costs_nothing(scene, method):
    light = scene.sqrt() * (3000 / scene.sqrt().max())
    solve = METHODS[method]()
    scores = [pu21_psnr(solve(electrons_under(bits, light)), light) for bits in (12, 16, 20, 24)]
    assert max(scores) - min(scores) < 0.3
