import contextlib
import zlib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from csc_hdr import FilterBank, InputError
from csc_hdr.compression import compress, decompress
from csc_hdr.metrics.scores import encode_pair, pu21_psnr

BANK = FilterBank.random(4, 4)


@pytest.mark.slow
def test_quality_trades_size_for_error(scene):
    contents = [compress(scene, quality) for quality in (30, 50, 70)]
    scores = [pu21_psnr(decompress(content), scene) for content in contents]
    assert len(contents[0]) < len(contents[1]) < len(contents[2])
    assert scores[0] + 3 < scores[1] < scores[2] - 3
    assert scores[1] >= 35


def test_a_high_contrast_edge_does_not_ring():
    edge = torch.full((1, 3, 64, 64), 0.1)
    edge[..., 21:45, 27:] = 1000
    error = torch.sub(*encode_pair(decompress(compress(edge)), edge)).abs()
    assert error.max() < 0.03 * 420  # of the edge's height


@given(
    st.sampled_from([1, 3]),
    st.integers(1, 14),
    st.integers(1, 14),
    st.sampled_from([0, 1e-20, 1, 1e20]),
)
def test_any_size_and_scale_round_trips(channels, height, width, scale):
    image = (torch.rand(1, channels, height, width) + 0.2) * scale
    torch.testing.assert_close(
        decompress(compress(image, 100, filters=BANK), filters=BANK),
        image,
        rtol=0.04,
        atol=1e-3 * scale,
    )


def test_the_wrong_bank_is_named():
    with pytest.raises(InputError, match="needs the filter bank [0-9a-f]{32}"):
        decompress(compress(torch.rand(1, 1, 8, 8), filters=BANK))


@pytest.fixture(scope="module")
def content(scene):
    return compress(scene[..., 20:36, 60:76], filters=BANK)


@given(st.integers(6, 400), st.integers(1, 255))
def test_any_damage_is_noticed(content, position, flip):
    damaged = bytearray(content)
    damaged[position % len(content)] ^= flip
    for bad in (bytes(damaged), content[: position % len(content)]):
        with pytest.raises(InputError, match="damaged|not a csc-hdr"):
            decompress(bad, filters=BANK)


@given(st.integers(6, 400), st.binary(min_size=1, max_size=4))
def test_fuzzed_content_with_a_good_checksum_fails_cleanly(content, position, noise):
    body = content[:position] + noise + content[position + len(noise) : -4]
    with contextlib.suppress(InputError):
        assert (
            decompress(body + zlib.crc32(body).to_bytes(4, "little"), filters=BANK).isfinite().all()
        )
