import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image

from csc_hdr import InputWarning
from csc_hdr.display import tone_map, write_ultra_hdr
from csc_hdr.io import read_image, write_image
from csc_hdr.metrics.scores import pu21_psnr


@pytest.mark.parametrize("hidden", [b"", b"urn:iso:std:iso:ts:21496"], ids=["ISO", "XMP alone"])
@pytest.mark.parametrize("channels", [1, 3])
def test_libultrahdr_decodes_the_radiance(scene, channels, hidden):
    radiance = scene[:, :channels, :95, :143] * 1e-3
    gain = write_ultra_hdr("a.jpg", radiance)
    content = Path("a.jpg").read_bytes()
    decoded = imagecodecs.ultrahdr_decode(content.replace(hidden, bytes(len(hidden))))
    found = torch.from_numpy(decoded[..., :3].astype(np.float32)).permute(2, 0, 1)[None]
    assert found.max() > 4
    assert pu21_psnr(found, (radiance * gain).clamp_max(49).expand(1, 3, -1, -1)) > 40


def test_other_readers_see_our_tone_mapping(cli, scene):
    write_image("scene.exr", scene)
    assert cli("preview", "scene.exr", "-o", "a.jpg", "--view", "ultra-hdr")[::2] == (0, [])
    with pytest.warns(InputWarning, match="gain map"):
        assert (read_image("a.jpg") - tone_map(scene)).abs().mean() < 0.005
    content = Path("a.jpg").read_bytes()
    length = int(re.search(rb'Item:Length="(\d+)"', content)[1])
    with Image.open("a.jpg") as picture:
        first, second = picture._getmp()[0xB002]
        assert (
            picture.info["mpoffset"] + second["DataOffset"]
            == first["Size"]
            == len(content) - length
        )
    assert content[-length:].startswith(b"\xff\xd8") and second["Size"] == length
