"""Dual ISO from end to end, on DNGs written with tifffile and read by LibRaw."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from csc_hdr.baselines import Interpolation
from csc_hdr.calibration.dual_iso import estimate_dual_iso
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.mosaic import mosaic
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_image
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.io.raw import read_raw
from csc_hdr.metrics.scores import pu21_psnr

NEUTRAL = np.array([0.5, 1, 0.7])
CAMERA_FROM_SRGB = NEUTRAL[:, None] * np.array(
    [[0.7, 0.25, 0.05], [0.1, 0.8, 0.1], [0.05, 0.25, 0.7]]
)


def rationals(values):
    return [part for value in np.ravel(values) for part in (round(value * 100000), 100000)]


def shoot(
    path,
    scene,
    *,
    ratio=7.7,
    phase=1,
    bits=14,
    bayer="RGGB",
    offset=9,
    read_noise=(6, 9),
    orientation=1,
    seed=0,
):
    """Write a DNG; return the true sensor and the scene in the camera's colours."""
    rng, scale = np.random.default_rng(seed), 2.0 ** (bits - 14)
    black, white = round(2048 * scale), np.array([15200, 14600]) * scale // 1
    seen = torch.einsum("dc,bchw->bdhw", torch.tensor(CAMERA_FROM_SRGB).float(), scene)
    electrons = rng.poisson(
        mosaic(seen, bayer)[0, 0].numpy() * (2**bits - 1 - black) / (0.4 * scale)
    )
    high = ((np.arange(len(electrons)) - phase) % 4 < 2).astype(int)[:, None]
    counts = electrons * 0.4 * scale * ratio**high + black + offset * scale * high
    counts += rng.normal(size=counts.shape) * np.array(read_noise)[high] * scale
    tags = [
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, ["RGB".index(site) for site in bayer]),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "simulated"),
        (50714, "H", 1, black),
        (50717, "H", 1, 2**bits - 1),
        (50721, "2i", 9, rationals(CAMERA_FROM_SRGB @ np.linalg.inv(rgb_to_xyz(REC709)))),
        (50728, "2I", 3, rationals(NEUTRAL)),
        (50778, "H", 1, 21),
    ]
    tifffile.imwrite(
        path,
        counts.round().clip(0, white[high]).astype(np.uint16),
        photometric="cfa",
        extratags=tags,
        metadata=None,
    )
    noise = tuple(level * scale for level in read_noise)
    return DualISO(
        phase, ratio, offset * scale, tuple(white), (0.4 * scale, 0.4 * scale * ratio), noise
    ), seen


@pytest.fixture(scope="module")
def room():
    return demo_scene(256, 384) / 90


def estimate(path):
    frame = read_raw(path)
    return estimate_dual_iso(frame.counts, frame.black, frame.white)


@pytest.mark.parametrize(
    "sensor",
    [
        {"phase": 0},
        {"phase": 1, "bayer": "GBRG"},
        {"phase": 2, "ratio": 3.8, "offset": -12},
        {"phase": 3, "ratio": 15.1, "read_noise": (20, 90)},
        {"ratio": 1.9},
        {"bits": 12},
        {"bits": 10},
    ],
)
def test_the_sensor_is_estimated(room, sensor):
    truth, _ = shoot("a.dng", room, **sensor)
    found = estimate("a.dng")
    assert found.phase == truth.phase
    assert found.ratio == pytest.approx(truth.ratio, rel=0.01)
    assert found.black_offset == pytest.approx(truth.black_offset, abs=3)
    assert found.white == pytest.approx(truth.white, rel=0.005)
    assert found.read_noise == pytest.approx(truth.read_noise, rel=0.5, abs=0.5)  # half a count
    assert 0.7 < found.shot_noise[0] / truth.shot_noise[0] < 2  # fine texture counts as noise


@pytest.mark.parametrize("bayer", ["RGGB", "GBRG"])
def test_beats_interpolation_that_knows_the_gains(cli, room, bayer):
    truth, seen = shoot("A.DNG", room / 2, bayer=bayer)
    assert cli("reconstruct", "A.DNG", "-o", "a.exr", "--color-space", "camera")[::2] == (0, [])
    frame = read_raw("A.DNG")
    plain = Interpolation()(truth.capture(frame.counts, frame.black, frame.white, frame.bayer))
    assert pu21_psnr(read_image("a.exr"), seen) > pu21_psnr(plain, seen) + 3


@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (3, 2), (6, -1), (8, 1)])
def test_colour_and_orientation_are_developed(cli, orientation, turns):
    scene = torch.tensor([0.05, 0.02, 0.01]).view(1, 3, 1, 1).repeat(1, 1, 64, 96)
    scene[..., :32, :40] = torch.tensor([0.01, 0.03, 0.06]).view(3, 1, 1)
    shoot("a.dng", scene, orientation=orientation)
    assert cli("reconstruct", "a.dng", "-o", "a.exr")[0] == 0
    found = read_image("a.exr").rot90(-turns, (2, 3))
    for patch in ((..., slice(4, 28), slice(4, 36)), (..., slice(40, 60), slice(4, 90))):
        torch.testing.assert_close(
            found[patch].mean((2, 3)), scene[patch].mean((2, 3)), rtol=0.05, atol=0
        )


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_clipped_highlights_stay_neutral(cli, room, bits):
    scene = room.clone()
    scene[..., 100:180, 30:130] = 5
    shoot("a.dng", scene, bits=bits)
    assert cli("reconstruct", "a.dng", "-o", "a.exr")[0] == 0
    highlight = read_image("a.exr")[0, :, 108:172, 38:122]
    assert highlight.min() > 0.9 and (highlight.amax(0) / highlight.amin(0)).max() < 1.05


def test_a_sequence_shares_one_estimate(cli, room):
    """The same pixels give the same result in every frame, whatever else is in the frame."""
    Path("in").mkdir()
    for index in range(3):
        scene = room.clone()
        scene[..., 160:, :] *= 3.0**index
        shoot(f"in/{index}.dng", scene)
    frames = [tifffile.memmap(f"in/{index}.dng") for index in range(3)]
    for frame in frames[1:]:
        frame[:160] = frames[0][:160]
        frame.flush()
    assert len({estimate(f"in/{index}.dng").ratio for index in range(3)}) == 3
    assert cli("reconstruct", "in", "-o", "out", "--method", "interpolation")[0] == 0
    tops = [read_image(f"out/{index}.exr")[..., :96, :] for index in range(3)]
    assert torch.equal(tops[0], tops[1]) and torch.equal(tops[0], tops[2])


def test_flags_override_the_estimates(cli, room):
    shoot("a.dng", room)
    flags = "--iso-phase 1 --iso-ratio 8 --iso-black-offset 2 --iso-white 15000 14000"
    flags += " --iso-shot-noise 1 4 --iso-read-noise 5 7"
    assert (
        flags
        in cli("reconstruct", "a.dng", "-o", "a.exr", "--method", "hajisharif", *flags.split())[1]
    )


def test_an_ordinary_raw_file_is_told_apart(cli, room):
    shoot("a.dng", room, ratio=1, offset=0)
    code, _, errors = cli("reconstruct", "a.dng", "-o", "a.exr")
    assert code == 1 and len(errors) == 1 and "a.dng: not a dual-ISO shot" in errors[0]
    assert not Path("a.exr").exists()


def test_a_truncated_raw_file_is_one_line(cli, room):
    shoot("a.dng", room)
    Path("a.dng").write_bytes(Path("a.dng").read_bytes()[:50000])
    code, _, errors = cli("reconstruct", "a.dng", "-o", "a.exr")
    assert code == 1 and len(errors) == 1 and "a.dng: truncated" in errors[0]
