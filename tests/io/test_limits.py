"""Input that is very large, or that could be read in two ways."""

from pathlib import Path

import numpy as np
import pytest
import torch

from csc_hdr import CodedCamera, InputError
from csc_hdr.io import read_capture, write_image
from csc_hdr.io.arrays import read_bad_pixels, read_mask


@pytest.mark.slow
def test_a_pgm_of_many_frames_is_read_and_has_the_limit_on_frames():
    Path("a.pgm").write_bytes(b"P5 2 2 255\n\1\2\3\4" * 3000)
    assert len(read_capture("a.pgm")) == 3000
    Path("b.pgm").write_bytes(b"P5 1 1 255\n\1" * 300_000)
    with pytest.raises(InputError, match="frames are past the limit"):
        read_capture("b.pgm")


@pytest.mark.parametrize("cell", ["1" * 100_000 + "x", "1" + " " * 100_000 + "x", "1." * 50_000])
def test_a_very_long_cell_is_refused(cell):
    """A search that is quadratic in its length would take minutes."""
    Path("a.csv").write_text(f"1;1\n1;{cell}\n")
    with pytest.raises(InputError, match="a.csv"):
        read_mask("a.csv")


@pytest.mark.parametrize("mask", ["four-exposure", "dual-iso", "tile.npy"])
def test_a_huge_block_is_refused_before_it_takes_memory(cli, mask):
    np.save("tile.npy", np.ones((2, 2)))
    write_image("a.exr", torch.ones(3, 8, 8))
    flags = ("--mask", mask, "--mask-block", 100_000)
    code, _, (error,) = cli("simulate", "a.exr", "-o", "a.png", *flags)
    assert code == 1 and "block size" in error


@pytest.mark.parametrize("output", ["folder", "day.2"])
def test_a_file_s_own_error_is_not_hidden(cli, output):
    Path("a.mlv").write_bytes(b"MLVI")
    code, _, errors = cli("reconstruct", "a.mlv", "-o", output)
    assert code == 1 and "truncated" in errors[0]


@pytest.mark.parametrize(
    "text", ['x,y\n"1,100",7\n20,"2,048"\n', "1,100 7\n20 2,048\n", "x;y\n1.100;7\n20;2.048\n"]
)
def test_thousands_in_a_list_of_bad_pixels(text):
    Path("bad.csv").write_text(text)
    assert read_bad_pixels("bad.csv").tolist() == [[1100, 7], [20, 2048]]


@pytest.mark.parametrize("index", [slice(5, 9), slice(1, None), slice(0, 0), 1])
def test_images_that_a_capture_lacks_are_an_error(index):
    with pytest.raises(IndexError):
        CodedCamera()(torch.rand(1, 3, 8, 8))[index]
