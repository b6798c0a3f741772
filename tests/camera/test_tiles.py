"""A mask of up to 16×16 is a tile: it repeats everywhere, and stays a tile where it is stored."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from csc_hdr import CodedCamera, InputError, Mask, self_calibrate
from csc_hdr.calibration import Calibration
from csc_hdr.camera.masks import recipe_of
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_calibration, read_capture, write_calibration, write_image
from csc_hdr.learning import UnrolledData

TILE = torch.tensor([[1, 0.5, 0.1, 0.5, 1], [0.1, 1, 0.5, 1, 0.1], [0.5, 0.1, 1, 0.1, 0.5]])
SONY = ("SLSS", "LLSL", "SSSL", "SLLL")
RAW = {"response": "linear", "bits": 12, "psf": None}


def tiled(tile, height, width):
    return torch.from_numpy(np.tile(tile, (height, width))[:height, :width])


def test_a_camera_repeats_a_tile_and_no_larger_mask(scene):
    assert torch.equal(CodedCamera(TILE)(scene).mask[0, 0], tiled(TILE, 96, 144))
    with pytest.raises(InputError, match="only a tile of up to 16×16 repeats"):
        CodedCamera(torch.ones(17, 4))(scene)


def test_zigzag_is_sony_s_tile_and_is_known_by_name():
    tile = torch.tensor([[1 if site == "L" else 1 / 16 for site in row] for row in SONY])
    assert torch.equal(Mask("zigzag").render(4, 4), tile)
    assert recipe_of(tile) == Mask("zigzag") and recipe_of(TILE) is None


def test_commands_repeat_a_file_and_a_calibration_keeps_the_tile(cli, scene):
    np.save("tile.npy", TILE)
    write_image("scene.exr", scene)
    assert cli("simulate", "scene.exr", "-o", "a.png", "--mask", "tile.npy")[::2] == (0, [])
    assert torch.equal(read_capture("a.png").mask[0, 0], tiled(TILE, 96, 144))
    flags = ("--mask", "tile.npy", "--preset", "fast", "--save-calibration", "a.npz")
    assert cli("reconstruct", "a.png", "-o", "a.exr", *flags)[::2] == (0, [])
    stored = read_calibration("a.npz")
    assert torch.equal(stored.transmissivity[0], TILE)
    assert torch.equal(stored.camera()(scene[..., :31, :40]).mask[0, 0], tiled(TILE, 31, 40))


def test_dead_pixels_are_kept_beside_the_tile(scene):
    capture = CodedCamera(TILE)(scene)
    mask = capture.mask.clone()
    mask[..., 7, 9] = 0
    write_calibration("a.npz", Calibration.of(replace(capture, mask=mask)))
    stored = read_calibration("a.npz")
    assert stored.transmissivity.shape == (1, 3, 5)
    assert torch.equal(stored.camera()(scene).mask, mask)


def test_training_crops_repeat_a_tile(scene):
    exposure = UnrolledData(scene, scene, camera=CodedCamera(TILE), crop_size=32).batches[0]
    inside = exposure.measurements.exposure[..., 8:24, 8:24]
    torch.testing.assert_close(inside[..., 3:, 5:], inside[..., :-3, :-5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tile", "bayer"),
    [
        (TILE, None),
        (Mask("zigzag").render(4, 4).roll(2, 1), "GRBG"),
        (torch.tensor([[1.0], [1], [0.35], [0.35], [0.12], [0.12]]), "RGGB"),
        (0.2 ** torch.from_numpy(np.random.default_rng(0).integers(0, 2, (7, 8))).float(), None),
    ],
    ids=["3×5", "shifted zigzag", "six rows", "7×8"],
)
def test_any_tile_is_found_and_marked_pixels_stay_missing(tile, bayer):
    capture = CodedCamera(tile, bayer=bayer, **RAW)(demo_scene(192, 256).sqrt())
    marked = torch.rand(1, 1, 192, 256) < 0.001
    found = self_calibrate(replace(capture, mask=(~marked).float()), find_mask=True)
    assert not found.mask.masked_select(marked).any()
    kept = found.mask > 0
    assert kept.float().mean() > 0.995
    assert ((found.mask / capture.mask)[kept] - 1).abs().max() < 0.03
