"""The command on frames from real coded sensors."""

import numpy as np
import pytest
import torch

from csc_hdr.camera.colour_array import named
from csc_hdr.io import read_image
from tests.fault_files import score_of

ROUGH_LEVELS = "--mask 2x2:0.046,0.30,0.75,1 --no-self-calibration --force"


@pytest.mark.slow
def test_a_real_frame_that_is_not_linear_is_said_to_be(cli, data):
    flags = "--bayer RGGB --bits 12 --mask auto --response linear --preset fast"
    code, _, errors = cli(
        "reconstruct", data / "real/rows_12bit.png", "-o", "a.exr", *flags.split()
    )
    assert code == 1 and "the response is srgb" in errors[0] and "--response" in errors[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "stated",
    ["", "--mask auto --response linear --sensor-range 0 1 --bits 10 --coded-by time --strict"],
)
def test_a_true_zigzag_frame_has_no_grid(cli, data, stated):
    flags = f"--bayer GRBG {stated}".split()
    code, said, errors = cli("reconstruct", data / "real/zigzag.png", "-o", "a.exr", *flags)
    assert (code, errors) == (0, []) and "--mask zigzag" in said
    sites = torch.nn.functional.pixel_unshuffle(read_image("a.exr")[..., 8:104, 8:104], 4)
    means = sites.mean((2, 3)).view(3, 16)
    assert (means.std(1) / means.mean(1)).max() < 0.02


@pytest.fixture
def polariser(cli, data):
    """The score of the true Quad Bayer frame, at the sites of its reference."""

    def score(flags):
        flags = f"--bayer quad-RGGB {flags}".split()
        code, _, errors = cli(
            "reconstruct", data / "real/quad_polariser.png", "-o", "a.exr", *flags
        )
        assert code == 0
        reference = torch.from_numpy(np.load(data / "real/quad_polariser_reference.npy")).float()
        seen = named("RGGB").sample(read_image("a.exr")[..., 1::2, 1::2])
        return score_of(seen, reference[None, None]), errors

    return score


@pytest.mark.slow
def test_a_true_quad_bayer_frame_needs_no_calibration(polariser, headline):
    score, errors = polariser("")
    assert score == pytest.approx(headline("polariser"), abs=0.1) and not errors


def loss_to_the_flag(polariser, flags):
    timed, still = (polariser(f"{flags} --coded-by {by}")[0] for by in ("time", "attenuation"))
    return still - timed


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--preset default", "--preset fast", ROUGH_LEVELS])
def test_a_true_still_frame_loses_under_half_a_decibel_to_the_flag_for_motion(polariser, flags):
    assert loss_to_the_flag(polariser, flags) < 0.5


@pytest.mark.slow
def test_known_shortfall_fast_loses_more_if_rough_levels_are_taken_as_exact(polariser):
    loss = loss_to_the_flag(polariser, f"{ROUGH_LEVELS} --preset fast")
    assert loss == pytest.approx(1.2, abs=0.15)
