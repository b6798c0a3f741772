import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.utils.data import DataLoader

from csc_hdr import CodedCamera, InputError, Mask, Response
from csc_hdr.camera.masks import DEFAULT_LEVELS
from csc_hdr.camera.metering import meter
from csc_hdr.camera.optics import as_psf, blur
from csc_hdr.io import read_capture, read_image
from csc_hdr.io.arrays import read_mask, read_psf


@pytest.mark.parametrize(
    ("name", "limits"), [("HallOfFame", (0.01, 10)), ("AmikeusBeaverDamPM2", (0.008, 8))]
)
def test_reproduces_the_authors_captures(data, name, limits):
    folder = data / "authors"
    camera = CodedCamera(
        read_mask(folder / "uniform_4e_6stops.mat"),
        psf=read_psf(folder / "psf.mat"),
        sensor_range=limits,
    )
    ours = camera(read_image(folder / f"{name}.hdr")).image
    difference = ((ours - read_capture(folder / f"{name}_coded.png").image) * 255).round().abs()
    assert difference.max() <= 1
    assert difference.mean() < 1e-4


@given(
    st.sampled_from(list(DEFAULT_LEVELS)),
    st.integers(1, 9),
    st.integers(-5, 2**40),
    st.integers(1, 40),
    st.integers(1, 40),
)
def test_a_smaller_mask_is_a_crop_of_a_larger_one(kind, block, seed, height, width):
    mask = Mask(kind, block=block, seed=seed)
    assert torch.equal(mask.render(height, width), mask.render(41, 57)[:height, :width])


def test_mask_statistics():
    gaussian, uniform, four, binary = (
        Mask(kind).render(400, 400) for kind in ("gaussian", "uniform", "four-exposure", "binary")
    )
    assert (gaussian.mean(), gaussian.std()) == pytest.approx((0.6, 0.1), abs=2e-3)
    assert (uniform.mean(), uniform.var()) == pytest.approx((1 / 2, 1 / 12), abs=3e-3)
    levels, counts = four.unique(return_counts=True)
    assert levels.tolist() == [1 / 64, 1 / 8, 1 / 2, 1]
    assert (counts / four.numel()).tolist() == pytest.approx([0.25] * 4, abs=5e-3)
    assert binary.unique().tolist() == [0, 1]
    for other in (
        uniform.roll(1, 0),
        uniform.roll(1, 1),
        uniform.T,
        Mask("uniform", seed=1).render(400, 400),
    ):
        assert abs(np.corrcoef(uniform.flatten(), other.flatten())[0, 1]) < 0.01


def test_blocks_enlarge_the_cells():
    assert np.array_equal(
        Mask(block=8).render(32, 24), np.kron(Mask().render(4, 3), np.ones((8, 8)))
    )


@pytest.mark.parametrize("size", [(9, 12), (1, 1), (2, 3)])
@pytest.mark.parametrize("taps", [(3, 5), (4, 2)])
def test_blur_matches_scipy(size, taps):
    image, psf = torch.rand(1, 3, *size), torch.rand(3, *taps)
    expected = [
        ndimage.convolve(plane, kernel / kernel.sum(), mode="reflect")
        for plane, kernel in zip(image[0].numpy(), psf.numpy(), strict=True)
    ]
    np.testing.assert_allclose(blur(image, as_psf(psf))[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "response", ["linear", "srgb", "gamma:2.2", Response.from_table([0, 0.6, 0.9, 1])]
)
def test_responses_invert(response):
    curve, x = Response.parse(response), torch.linspace(0, 1, 101)
    torch.testing.assert_close(curve.decode(curve.encode(x)), x)


def test_metering_matches_a_search():
    exposure = (torch.randn(1, 4000) * 3).exp()
    lo, hi = meter(exposure, 1000)[0]
    best = max(
        ((exposure > top / 1000) & (exposure < top)).sum() for top in torch.logspace(-2, 5, 4000)
    )
    assert hi / lo == pytest.approx(1000)
    assert ((exposure > lo) & (exposure < hi)).sum() >= best - 8


@pytest.mark.parametrize("bits", [8, 11, 16])
def test_codes_are_whole_and_span_the_depth(scene, bits):
    codes = CodedCamera(bits=bits)(scene).image.double() * (2**bits - 1)
    assert (codes - codes.round()).abs().max() < 0.01
    assert (codes.min(), codes.max()) == (0, 2**bits - 1)


def test_noise_has_the_stated_variance():
    camera = CodedCamera(
        torch.ones(200, 200),
        response="linear",
        bits=16,
        sensor_range=(0, 1),
        shot_noise=1e-3,
        read_noise=0.01,
    )
    assert camera(torch.full((1, 1, 200, 200), 0.4)).image.var() == pytest.approx(
        0.4e-3 + 1e-4, rel=0.03
    )


def test_mosaic_keeps_each_site_s_colour():
    colour = torch.tensor([0.2, 0.4, 0.8]).view(1, 3, 1, 1).expand(1, 3, 2, 2)
    capture = CodedCamera(torch.ones(2, 2), response="linear", sensor_range=(0, 1), bayer="GBRG")(
        colour
    )
    assert capture.image.flatten().tolist() == pytest.approx([0.4, 0.8, 0.2, 0.4])


def test_gradients_pass_straight_through_the_quantiser():
    radiance = (torch.rand(1, 1, 4, 4) * 0.5 + 0.2).requires_grad_()
    mask = torch.nn.Parameter(torch.rand(4, 4) * 0.5 + 0.5)
    CodedCamera(mask, psf=None, response="gamma:2", sensor_range=(0, 1))(
        radiance
    ).image.sum().backward()
    torch.testing.assert_close(radiance.grad, 0.5 * (mask / radiance).sqrt())
    torch.testing.assert_close(mask.grad, 0.5 * (radiance / mask).sqrt()[0, 0])


def test_gradients_are_finite_at_black():
    radiance = torch.zeros(1, 3, 4, 4, requires_grad=True)
    CodedCamera(sensor_range=(0, 1))(radiance).image.sum().backward()
    assert radiance.grad.isfinite().all()


def test_captures_batch_in_a_data_loader(scene):
    captures = [
        CodedCamera(Mask(seed=seed), psf=sigma)(scene * gain)
        for seed, sigma, gain in ((0, 0.6, 1), (1, 1.5, 9))
    ]
    batch, labels = next(iter(DataLoader(list(zip(captures, (3, 4), strict=True)), batch_size=2)))
    assert len(batch) == 2 and labels.tolist() == [3, 4]
    for name in ("image", "mask", "sensor_range"):
        assert torch.equal(getattr(batch[1], name), getattr(captures[1], name))
    assert batch.to(torch.float64).psf.dtype == torch.float64


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: CodedCamera("stripes"), "unknown mask"),
        (lambda: CodedCamera(bits=7), "bits"),
        (lambda: CodedCamera(sensor_range=(2, 1)), "lo < hi"),
        (lambda: CodedCamera(response="gamma:x"), "unknown response"),
        (lambda: CodedCamera(torch.zeros(4, 4)), "not all zero"),
        (lambda: CodedCamera(psf=torch.zeros(3, 3)), "PSF"),
        (
            lambda: CodedCamera(torch.ones(4, 17))(torch.ones(1, 3, 4, 4)),
            "17×4 but the image is 4×4",
        ),
        (lambda: CodedCamera()(torch.ones(3, 4, 4)), "B, C, H, W"),
        (lambda: CodedCamera()(torch.full((1, 3, 4, 4), torch.nan)), "NaN"),
        (lambda: CodedCamera(bayer="RGGB")(torch.ones(1, 1, 4, 4)), "RGB scene"),
        (lambda: CodedCamera().interpret(torch.full((1, 3, 4, 4), 200.0)), r"\[0, 1\]"),
        (lambda: Response.from_table([0, 0.7, 0.5, 1]), "not monotonic"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
