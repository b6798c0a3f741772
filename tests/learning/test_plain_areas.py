import random

import pytest
import torch

from csc_hdr import CodedCamera, Mask
from csc_hdr.core.errors import InputError
from csc_hdr.learning import UnrolledData
from csc_hdr.learning.plain_areas import with_plain_area


def test_what_is_asked_for_in_a_plain_area_gives_the_same_capture():
    mask, ends = Mask().render(64, 64), set()
    for seed in range(20):
        staged = with_plain_area(
            torch.full((1, 3, 64, 64), 30.0), 100, CodedCamera(mask), random.Random(seed)
        )
        camera = CodedCamera(mask, psf=None, sensor_range=(staged.hi / 1000, staged.hi))
        asked = staged.light.clamp(*staged.limits)
        assert torch.equal(camera(asked).image, camera(staged.light).image)
        assert staged.hi / 5000 < asked.min() and asked.max() < 2 * 64 * staged.hi
        ends |= {"bright"} if asked.max() > 64 * staged.hi else set()
        ends |= {"dark"} if asked.min() < staged.hi / 1000 else set()
    assert ends == {"bright", "dark"}


def test_a_share_is_at_most_one(scene):
    with pytest.raises(InputError, match="plain areas"):
        UnrolledData(scene, plain_share=2)
