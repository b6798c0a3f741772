import os
from pathlib import Path

import numpy as np
import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, Mask
from csc_hdr.io import read_capture, read_image, save_filters, write_capture, write_image
from csc_hdr.io.camera_texts import parse_mask
from csc_hdr.metrics.scores import pu21_psnr


@pytest.fixture(autouse=True)
def files(scene, seeded_in_a_scratch_folder):
    write_image("scene.exr", scene)
    write_capture("coded.png", CodedCamera()(scene), mask=Mask())


@pytest.mark.slow
def test_demo(cli):
    code, output, errors = cli("demo")
    assert (code, errors) == (0, []) and "PU21-PSNR" in output
    truth = read_image("demo/scene.exr")
    assert (truth.max() / truth.min()).log2() == pytest.approx(16, abs=0.01)
    assert f"{pu21_psnr(read_image('demo/reconstruction.exr'), truth):.2f}" in output
    assert read_image("demo/comparison.png").shape[-1] > 1000


def test_a_simulated_capture_needs_no_flags(cli, scene):
    flags = (
        "--mask quad-bayer:1,1/4,1/16,1/2 --psf gaussian:0.8 --response srgb --bits 12 --bayer grbg"
    )
    assert cli("simulate", "scene.exr", "-o", "Shot 1.PNG", *flags.split())[::2] == (0, [])
    assert cli("reconstruct", "Shot 1.PNG", "-o", "out.EXR", "--preview")[::2] == (0, [])
    camera = CodedCamera(
        Mask("fixed", (1, 1 / 4, 1 / 16, 1 / 2), 2), psf=0.8, response="srgb", bits=12, bayer="GRBG"
    )
    assert pu21_psnr(read_image("out.EXR"), CSCHDRReconstructor.pretrained()(camera(scene))) > 55
    assert read_image("out_preview.png").shape == scene.shape


def test_filters_select_the_classical_solver(cli):
    bank = FilterBank.random(4, 5)
    save_filters("bank.pt", bank)
    assert (
        cli("reconstruct", "coded.png", "-o", "out.pfm", "--filters", "bank.pt", "--iterations", 2)[
            0
        ]
        == 0
    )
    assert torch.equal(
        read_image("out.pfm"), CSCHDRReconstructor(bank, iterations=2)(read_capture("coded.png"))
    )


def test_periodic_patterns():
    assert parse_mask("2x2:1,2,3,4").render(2, 3).tolist() == [[1, 2, 1], [3, 4, 3]]
    assert parse_mask("dual-iso:1,1/8").render(5, 1).flatten().tolist() == [1, 1, 0.125, 0.125, 1]


@pytest.mark.parametrize(
    "view", ["tone-map", "slices", "false-color", "scanline", "error", "ssim", "clipping"]
)
def test_preview(cli, scene, view):
    write_image("noisy.exr", scene * (1 + torch.rand_like(scene)))
    source = ["coded.png", "--mask", "binary"] if view == "clipping" else ["noisy.exr"]
    assert cli("preview", *source, "-o", "view.png", "--view", view, "--reference", "scene.exr")[
        ::2
    ] == (0, [])
    assert read_image("view.png").std() > 0.01


def test_compress_and_decompress(cli, scene):
    assert "bits a pixel" in cli("compress", "scene.exr", "-o", "a.csc", "--quality", 60)[1]
    assert cli("decompress", "a.csc", "-o", "back.exr")[0] == 0
    assert pu21_psnr(read_image("back.exr"), scene) > 38


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("reconstruct missing.png -o out.exr", "missing.png: cannot be read"),
        ("reconstruct empty.png -o out.exr", "empty.png: the file is empty"),
        ("reconstruct falling.csv -o out.exr", "falling.csv: truncated, damaged or not a raw file"),
        (
            "reconstruct coded.png -o out.exr --mask small.npy",
            "coded.png: the mask is 17×17 but the image is 144×96",
        ),
        ("reconstruct coded.png -o out.exr --mask stripes", "unknown mask"),
        ("reconstruct coded.png -o out.exr --mask 2x2:1,x", "mask levels"),
        ("reconstruct coded.png -o out.exr --psf gaussian:wide", "gaussian:SIGMA"),
        (
            "reconstruct coded.png -o out.exr --response falling.csv",
            "falling.csv: the response is not monotonic",
        ),
        ("reconstruct coded.png -o out.exr --filters scene.exr", "scene.exr: truncated, damaged"),
        (
            "reconstruct coded.png -o out.exr --calibration small.npy",
            "small.npy: not a calibration",
        ),
        ("reconstruct coded.png -o out.exr --device abacus", "cannot use the device"),
        (
            "reconstruct coded.png -o out.exr --method unrolled --iterations 3",
            "--iterations applies to",
        ),
        ("reconstruct coded.png -o nowhere/out.exr", "out.exr: cannot be written"),
        ("reconstruct coded.png -o out.txt", "out.txt: the extension"),
        ("reconstruct coded.png -o small.npy --psf small.npy", "small.npy: is also an input"),
        ("reconstruct coded.png -o out.exr --preview ./coded.png", "coded.png: is also an input"),
        ("simulate scene.exr -o out.jpg", "out.jpg: the extension"),
        ("simulate scene.exr -o out.png --sensor-range 5 1", "lo < hi"),
        ("preview scene.exr -o out.png --view error", "needs a --reference"),
        ("compress scene.exr -o scene.exr", "is also an input"),
        ("compress scene.exr -o a.csc --quality 0", "from 1 to 100"),
        ("decompress scene.exr -o out.exr", "scene.exr: not a csc-hdr compressed image"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(cli, command, message):
    Path("empty.png").touch()
    Path("falling.csv").write_text("0,0\n.5,.8\n.7,.6\n1,1")
    np.save("small.npy", np.ones((17, 17)))
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    code, output, errors = cli(*command.split())
    assert (code, output) == (1, "")
    assert len(errors) == 1 and message in errors[0]
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before
