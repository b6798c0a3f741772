"""What a user leaves out is estimated, or asked for by name."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from skimage import data as photographs
from torch.utils.data import DataLoader

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask, Response, self_calibrate
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.io import load_filters, read_capture, read_image
from csc_hdr.metrics.scores import pu21_psnr

ROWS, NONE = Mask("interleaved", (1, 1 / 8), 2), Mask("interleaved", (1,))
RAW = {"response": "linear", "bits": 10, "psf": None, "sensor_range": (0, 1)}
RAW |= {"black_level": 64 / 1023, "shot_noise": 1.5e-4, "read_noise": 1e-3}
FLAGS = {
    "mask": "--mask dual-iso:1,1/8",
    "bayer": "--bayer RGGB",
    "response": "--response linear",
    "psf": "--psf none",
    "range": "--sensor-range 0 1",
    "bits": "--bits 10",
    "black": f"--black-level {64 / 1023}",
    "noise": "--noise 1.5e-4 1e-3",
}


@pytest.fixture(scope="module")
def photo():
    pixels = torch.from_numpy(photographs.coffee()).permute(2, 0, 1)[None] / 255
    linear = F.avg_pool2d(Response("srgb").decode(pixels), 2)[..., :192, :288] + 0.02
    return linear * 2 ** torch.linspace(-2, 2, 288)


@pytest.fixture(scope="module")
def fast():
    return CSCHDRReconstructor.pretrained(preset="fast")


def score_of(picture, truth):
    return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)


def save(path, capture):
    Image.fromarray((capture.image[0, 0] * 1023).round().numpy().astype(np.uint16)).save(path)


def flags_without(*names):
    return shlex.split(" ".join(flag for name, flag in FLAGS.items() if name not in names))


@pytest.mark.slow
@pytest.mark.parametrize(
    "left_out", [*([name] for name in FLAGS if name != "bayer"), [*FLAGS.keys() - {"bayer"}]]
)
def test_what_is_left_out_costs_under_a_decibel(cli, photo, fast, left_out):
    save("a.png", capture := CodedCamera(ROWS, bayer="RGGB", **RAW)(photo))
    flags = ("--preset", "fast", *flags_without(*left_out))
    assert cli("reconstruct", "a.png", "-o", "a.exr", *flags)[::2] == (0, [])
    assert score_of(read_image("a.exr"), photo) > score_of(fast(capture), photo) - 1


@pytest.mark.parametrize(
    ("mask", "left_out", "asked"),
    [
        (ROWS, ["bayer"], "--bayer"),
        (ROWS, [*FLAGS], "--bayer"),
        (NONE, [*FLAGS], "--bayer"),
        (NONE, ["mask", "black"], "--black-level"),
    ],
)
def test_what_no_picture_shows_is_asked_for(cli, photo, mask, left_out, asked):
    save("a.png", CodedCamera(mask, bayer="RGGB", **RAW)(photo))
    flags = flags_without(*left_out) + ["--mask", "none"] * (asked == "--black-level")
    code, _, errors = cli("reconstruct", "a.png", "-o", "a.exr", *flags)
    assert code == 1 and f"give {asked}" in errors[-1] and not Path("a.exr").exists()


@pytest.mark.slow
def test_a_reconstructor_estimates_what_a_file_leaves_unknown(photo, fast):
    save("a.png", capture := CodedCamera(ROWS, bayer="RGGB", **RAW)(photo))
    bare = read_capture("a.png", bayer="RGGB")
    assert {"mask", "black_level", "response", "psf"} <= {*bare.calibration.unknown}
    assert score_of(fast(bare), photo) > score_of(fast(capture), photo) - 1
    assert not self_calibrate(bare).calibration.unknown


@pytest.mark.slow
def test_a_dark_frame_has_the_depth_of_its_sequence(cli, photo):
    Path("in").mkdir()
    sensor = RAW | {"bits": 12, "black_level": 1 / 16}
    for index, gain in enumerate((1, 1 / 64)):
        codes = CodedCamera(ROWS, bayer="RGGB", **sensor)(photo * gain).image[0, 0] * 4095
        Image.fromarray(codes.round().numpy().astype(np.uint16)).save(f"in/{index}.png")
    assert cli("reconstruct", "in", "-o", "out", "--bayer", "RGGB", "--preset", "fast")[0] == 0
    ratio = read_image("out/0.exr").mean() / read_image("out/1.exr").mean()
    assert ratio == pytest.approx(64, rel=0.1)


def adapted_to(scene, kind):
    """Make the mask that a sensor would, from a blurred view of the scene."""
    wanted = (0.15 / gaussian_blur(scene.amax(1, keepdim=True), 2.0)).clamp(1 / 64, 1)
    if kind == "blocks":
        wanted = F.interpolate(-F.max_pool2d(-wanted, 8), scale_factor=8)
    return wanted if kind == "smooth" else 2 ** wanted.log2().round()


@pytest.mark.slow
@pytest.mark.parametrize("coded_by", ["attenuation", "time"])
@pytest.mark.parametrize("kind", ["smooth", "stops", "blocks"])
def test_a_mask_that_adapts_to_the_scene_is_left_as_it_is(cli, photo, fast, kind, coded_by):
    mask = adapted_to(photo, kind)[0, 0]
    capture = CodedCamera(mask, bayer="RGGB", coded_by=coded_by, **RAW)(photo)
    with warnings.catch_warnings(action="error"):
        assert self_calibrate(capture).mask.equal(capture.mask)
        best = score_of(fast(capture), photo)
    save("a.png", capture), np.save("mask.npy", mask)
    command = ("reconstruct", "a.png", "-o", "a.exr", "--mask", "mask.npy", "--bayer", "RGGB")
    command += ("--bits", 10, "--coded-by", coded_by, "--preset", "fast")
    assert "give --black-level" in cli(*command)[2][0]
    assert cli(*command, *flags_without(*FLAGS.keys() - {"black"}))[::2] == (0, [])
    assert score_of(read_image("a.exr"), photo) > best - 1


@pytest.mark.slow
@pytest.mark.parametrize("coded_by", ["attenuation", "time"])
def test_masks_may_change_from_frame_to_frame(photo, coded_by):
    masks = torch.stack([ROWS.render(196, 288)[shift:][:192] for shift in range(3)])[:, None]
    capture = CodedCamera(masks, bayer="RGGB", coded_by=coded_by, **RAW)(
        photo.expand(3, -1, -1, -1)
    )
    camera = CodedCamera(masks, bayer="RGGB", coded_by=coded_by, response="linear", bits=10)
    found = self_calibrate(camera.interpret(capture.image))
    torch.testing.assert_close(found.mask, capture.mask, rtol=0.01, atol=0)
    assert found.black.item() == pytest.approx(64 / 1023, abs=3e-4)


class TestTheCall:
    @pytest.fixture
    def own(self, photo):
        """Two linear images, each under its own mask, from no code of ours."""
        scenes = torch.cat([photo[..., :64, :96], photo[..., 100:164, 150:246]])
        masks = 4.0 ** -torch.randint(3, (2, 64, 96))
        return (scenes * masks[:, None]).clamp(0, 1), masks, scenes

    def test_takes_a_loader_s_tensors_with_their_masks(self, own):
        coded, masks, scenes = next(iter(DataLoader([*zip(*own, strict=True)], batch_size=2)))
        with warnings.catch_warnings(action="error"):
            result = CSCHDRReconstructor(load_filters())(coded, mask=masks)
        assert pu21_psnr(result, scenes) > 50

    def test_has_gradients_for_the_image_and_the_mask(self, own):
        coded, masks = (part.requires_grad_() for part in own[:2])
        CSCHDRReconstructor(iterations=2)(coded, mask=masks).mean().backward()
        assert all(part.grad.isfinite().all() and part.grad.any() for part in (coded, masks))

    @pytest.mark.slow
    def test_compiles_as_one_graph(self, own):
        model = CSCHDRReconstructor(iterations=2)
        torch.compiler.reset()
        compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
        assert pu21_psnr(compiled(own[0], mask=own[1]), model(own[0], mask=own[1])) > 60

    def test_asks_for_a_mask_that_it_cannot_find(self, own):
        with pytest.raises(InputError, match="mask="):
            CSCHDRReconstructor()(own[0])

    def test_finds_a_periodic_mask(self, photo):
        coded = (photo * ROWS.render(192, 288)).clamp(0, 1)
        assert score_of(CSCHDRReconstructor()(coded, response="linear"), photo) > 35

    @pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
    def test_gives_the_module_s_type_for_filters_in_any_order(self, scene, dtype):
        capture, filters = CodedCamera()(scene[..., :24, :24]), load_filters().weight.detach()
        first, *others = (
            CSCHDRReconstructor(bank, iterations=2).to(dtype)(capture)
            for bank in (filters, filters[:, None], filters.permute(1, 2, 0))
        )
        assert first.dtype == dtype
        for other in others:
            torch.testing.assert_close(other, first)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bayer"), [("zigzag", "GRBG"), ("quad_polariser", "quad-RGGB"), ("rows_12bit", "RGGB")]
)
def test_a_true_capture_needs_only_its_mosaic(cli, data, name, bayer):
    command = ("reconstruct", data / f"real/{name}.png", "-o", "a.exr", "--preset", "fast")
    code, said, errors = cli(*command, "--bayer", bayer)
    assert code == 0 and "--mask" in said, errors
    assert "give --bayer" in cli(*command, "--overwrite")[2][-1]
