"""Small files with known faults, from a simulator that shares no code with `CodedCamera`.

They have the names of those in `faults/` of `CSC_HDR_DATA`, and show the demo scene. Unless stated,
a sensor has 10 bits, black at 64, and a noise of 1.5e-4 and 1e-3.
"""

import imagecodecs
import numpy as np
import torch
from scipy import ndimage

from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import write_image
from csc_hdr.metrics.scores import pu21_psnr
from tests.dual_iso_files import CAMERA_FROM_SRGB, write_dual_iso

SIZE = (192, 256)
RGGB, GRBG = np.array([[0, 1], [1, 2]]), np.array([[1, 0], [2, 1]])
QUAD_RGGB = RGGB.repeat(2, 0).repeat(2, 1)
ROW_PAIRS = np.array([[1], [1], [1 / 8], [1 / 8]])
QUAD_LEVELS = np.array([[1, 1 / 4], [1 / 4, 1 / 16]])
ZIGZAG = 16.0 ** -np.array([[1, 0, 1, 1], [0, 0, 1, 0], [1, 1, 1, 0], [1, 0, 0, 0]])
ROWS, COLUMNS = np.indices(SIZE)


def tiled(tile):
    return tile[ROWS % tile.shape[0], COLUMNS % tile.shape[1]]


def codes_of(light, cfa, mask, *, black=64, top=1023, rounding=np.rint):
    """From (3, H, W) light, or from a function that gives the light for each exposure time."""
    rng, mask = np.random.default_rng(0), tiled(mask)
    if callable(light):
        light = sum(light(time) * (mask == time) for time in np.unique(mask))
    signal = np.take_along_axis(light, tiled(cfa)[None], 0)[0] * mask
    signal = rng.poisson(signal / 1.5e-4) * 1.5e-4 + rng.normal(0, 1e-3, SIZE)
    return rounding(signal * top + black).clip(0, top).astype("u1" if top == 255 else "<u2")


class Folder:
    def __init__(self, path):
        self.path = path

    def __call__(self, name):
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        return self.path / name

    def png(self, name, codes, truth=None):
        self(f"{name}.png").write_bytes(imagecodecs.png_encode(codes))
        if truth is not None:
            self.truth(name, truth)

    def truth(self, name, light):
        write_image(self(f"{name}.exr"), torch.from_numpy(light))

    def dng(self, name, light, **sensor):
        """The light is in the camera's colours, with 1 at the low ISO's white."""
        scene = np.einsum("dc,chw->dhw", np.linalg.inv(CAMERA_FROM_SRGB), light)
        usual = {"ratio": 7.8, "white": (15000, 15000), "offset": 0, "border": 16}
        scene = torch.from_numpy(scene * (15000 - 2048) / (16383 - 2048)).float()[None]
        write_dual_iso(self(f"{name}.dng"), scene, **usual | sensor)


def make_faults(path):
    scene = demo_scene(*SIZE)[0].numpy() ** 0.7
    scene = np.einsum(
        "dc,chw->dhw", CAMERA_FROM_SRGB, ndimage.gaussian_filter(scene, (0, 0.6, 0.6))
    )
    scene /= np.quantile(scene, 0.998)
    out = Folder(path)
    out.truth("raw/truth", scene)
    for make in (_row_pairs, _quad_bayer, _dual_iso):
        make(out, scene)
    return path


def _row_pairs(out, scene):
    light, rng = 6 * scene, np.random.default_rng(1)
    stars = 0.01 * 2.0 ** (3 * ROWS / SIZE[0]) + 0.1 * rng.pareto(1.5, SIZE).clip(0, 60) * (
        rng.random(SIZE) < 0.01
    )
    stars = np.stack([stars] * 3)
    swing = np.where(tiled(ROW_PAIRS) < 1, 1 + 0.3 * np.sin(ROWS / 10), 1)
    for name, seen, mask, truth in [
        ("sharp", light, ROW_PAIRS, None),
        ("dark_room", scene / 10 + 0.003, ROW_PAIRS, None),
        ("fog", 2 + 0.02 * scene, ROW_PAIRS, None),
        ("stars", ndimage.gaussian_filter(stars, (0, 0.6, 0.6), radius=2), ROW_PAIRS, stars),
        ("shifted_mask", light, 0.7 * ROW_PAIRS + 0.3 * np.roll(ROW_PAIRS, 1, 0), None),
        ("led", light * swing, ROW_PAIRS, None),
        *((f"stills/{n}", light, ROW_PAIRS ** (2 / 3 if n == 1 else 1), None) for n in range(7)),
    ]:
        out.png(f"self_calibration/{name}", codes_of(seen, RGGB, mask), truth)
    out.png("unchecked/zigzag", codes_of(2 * light, GRBG, ZIGZAG))
    np.save(out("unchecked/zigzag_mask.npy"), tiled(ZIGZAG))


def _quad_bayer(out, scene):
    light = 12 * scene
    quad = codes_of(light, QUAD_RGGB, QUAD_LEVELS)
    out.png("motion/still", quad)

    def panned(time):
        moments = np.linspace(0, 8 * time, 9)
        return np.mean(
            [ndimage.shift(light, (0, 0, x), order=1, mode="reflect") for x in moments], 0
        )

    def crossed(time):
        lefts = 90 + np.linspace(0, 24 * time, 25)[:, None, None]
        cover = (COLUMNS - lefts).clip(0, 1) * (lefts + 60 - COLUMNS).clip(0, 1)
        cover = cover.mean(0) * (abs(ROWS - 96) < 40)
        return light * (1 - cover) + 0.5 * cover

    for name, seen in (("pan", panned), ("card", crossed)):
        out.png(f"motion/{name}", codes_of(seen, QUAD_RGGB, QUAD_LEVELS), seen(1 / 16))
    fading = light * 2.0 ** (-8 * ROWS / SIZE[0])
    codes_of(fading, QUAD_RGGB, QUAD_LEVELS).tofile(out("unchecked/fading_light.raw"))
    out.truth("unchecked/fading_light", fading)
    truncated = codes_of(light, QUAD_RGGB, QUAD_LEVELS, black=0, top=255, rounding=np.floor)
    out.png("unchecked/no_pedestal", truncated)


def _dual_iso(out, scene):
    panel = np.where((abs(ROWS - 60) < 30) & (abs(COLUMNS - 60) < 40), 0.85, scene.clip(0, 0.5))
    out.dng("unchecked/even_panel", panel, tags={50717: ("H", 15000)})
    greens = np.where(tiled(RGGB) == 1, 1 + 0.04 * (-1) ** ROWS, 1)
    out.dng("unchecked/green_split", scene * greens)
    for name, rows, columns in (("focus_pixels", 6, 10), ("focus_pixels_in_a_tile", 8, 6)):
        lattice = np.where((ROWS % rows == 2) & (COLUMNS % columns == 1), 1.5, 1)
        out.dng(f"sensor_files/{name}", scene * lattice)
    for name in ("unchecked/green_split", "sensor_files/focus_pixels"):
        out.dng(f"{name}_clean", scene)
    blades = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=SIZE), (1.5, 0.5))
    grass = np.stack([0.05 * np.exp(blades)] * 3)
    out.dng("unchecked/read_noise/grass", grass)
    out.dng("unchecked/read_noise/room", scene)


def score_of(picture, truth):
    """PU21-PSNR with one fitted gain."""
    return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)
