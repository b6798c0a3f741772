"""Files with the faults of real cameras, and a real camera's frame."""

import shutil

import numpy as np
import pytest
import rawpy
import tifffile
import torch
import torch.nn.functional as F

from csc_hdr import CSCHDRReconstructor, InputError
from csc_hdr.io import read_image
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw import read_raw


@pytest.fixture(scope="module")
def faults(data):
    return data / "faults/raw"


def reconstructed(path, **options):
    shot = read_raw(path)
    return shot.sensor, shot.develop(CSCHDRReconstructor.pretrained()(shot.capture), **options)


def score(faults, picture):
    truth = read_image(faults / "truth.exr")
    return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "white", "black"),
    [
        ("noisy_white", (14300, 14480), 2048),
        ("low_white", (5586, 5586), 2048),
        ("black_tag", (15000, 15000), 2057),
        ("hot_pixels", (15000, 15000), 2048),
    ],
)
def test_a_fault_costs_under_a_decibel(faults, name, white, black):
    (sensor, faulty), (_, clean) = (
        reconstructed(faults / f"{name}{tag}.dng", color_space="camera") for tag in ("", "_clean")
    )
    assert white[0] <= np.min(sensor.white) <= np.max(sensor.white) <= white[1]
    assert (sensor.black, sensor.black + sensor.black_offset) == pytest.approx(
        (2048, black), abs=0.5
    )
    assert score(faults, faulty) > score(faults, clean) - 1


@pytest.mark.slow
def test_folders(cli, faults):
    for folder in ("stills", "clip"):
        code, output, _ = cli(
            "reconstruct", faults / folder, "-o", folder, "--color-space", "camera"
        )
        assert code == 0 and "4 written" in output
    for index in range(4):
        alone = reconstructed(faults / f"stills/{index}.dng", color_space="camera")[1]
        assert score(faults, read_image(f"stills/{index}.exr")) > score(faults, alone) - 0.1


@pytest.mark.slow
def test_the_lamp_and_the_stretched_frame(faults):
    lamp = reconstructed(faults / "lamp.dng")[1][0]
    assert (lamp.amax(0) / lamp.amin(0))[lamp.mean(0) > 0.5].max() < 1.15
    assert lamp.max() < 1.01 * lamp[:, 96, 96].min()
    assert reconstructed(faults / "stretched.dng")[1].shape[2:] == (192, 768)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [2, 32])
def test_a_real_frame_with_amplified_rows_gets_libraw_s_colours(data, ratio):
    source = data / "real/colorchart.dng"
    with pytest.raises(InputError, match="no periodic mask"):
        read_raw(source, mask="auto")
    with tifffile.TiffFile(source) as file:
        counts, start = file.asarray().astype(float), file.pages.first.dataoffsets[0]
    high = np.arange(len(counts)) % 4 < 2
    counts[high] = (counts[high] - 2049) * ratio + 2049
    with open(shutil.copyfile(source, "a.dng"), "r+b") as file:
        file.seek(start)
        bits = np.unpackbits(counts.clip(0, 15000).astype(">u2").view(np.uint8)).reshape(-1, 16)
        file.write(np.packbits(bits[:, 2:]).tobytes())
    shot = read_raw("a.dng")
    assert shot.sensor.ratio == pytest.approx(ratio, rel=0.01)
    ours = shot.develop(CSCHDRReconstructor.pretrained(preset="fast")(shot.capture))
    with rawpy.imread(str(source)) as raw:
        # Means of its own readings, since its demosaicking cuts off the noise under black.
        cells, border = (
            F.pixel_unshuffle(torch.from_numpy(part.astype(float))[None], 2)
            for part in (raw.raw_image_visible, raw.raw_image[26:, 20:140])
        )
        cells -= border.mean((1, 2), keepdim=True)
        balance = torch.tensor(raw.camera_whitebalance[:3]).view(3, 1, 1) / (15000 - 2049)
        matrix = torch.from_numpy(raw.color_matrix[:, :3]).double()
    peer = torch.einsum("dc,chw->dhw", matrix, cells[[0, 1, 3]] * balance)[None].float()
    rows = ours[..., :1152, :].unflatten(2, (-1, 4)).mean((0, 1, 2, 4))
    assert rows.max() / rows.min() < 1.01
    ours, peer = F.avg_pool2d(ours, 32)[0].flatten(1), F.avg_pool2d(peer, 16)[0].flatten(1)
    ours *= (peer / ours).median()
    order = peer.mean(0).argsort()
    for part in (order[:100], order[100:-100]):  # the shadows, and the rest
        torch.testing.assert_close(ours[:, part].mean(1), peer[:, part].mean(1), rtol=0.06, atol=0)
