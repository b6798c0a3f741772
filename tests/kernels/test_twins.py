"""Each kernel against the eager code that defines it, on odd sizes and extreme values."""

import ast
from dataclasses import replace
from unittest import mock

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, Mask, moving_clip
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.camera.measurements import measure
from csc_hdr.camera.moving_clips import film
from csc_hdr.camera.optics import as_psf, blur
from csc_hdr.kernels import convolution, elementwise, fusion, running
from csc_hdr.kernels.fusion import added, conv2d, fusing, join, planar, pointwise, pooled
from csc_hdr.layers.convolutions import doubled
from csc_hdr.layers.unshuffled import shuffle, unshuffle, upsampled_cells
from csc_hdr.methods.log_admm.problem import LogProblem, smoothed
from csc_hdr.methods.log_admm.schedule import initial_schedule, steps_of
from csc_hdr.methods.log_admm.thresholds import Thresholds
from csc_hdr.methods.readings import flow
from csc_hdr.metrics.scores import pu21_psnr

seeds, batches = st.integers(0, 99), st.integers(1, 2)
sizes = st.tuples(st.integers(1, 60), st.integers(1, 140))
scales = st.sampled_from([1e-20, 1.0, 1e20])
few = settings(max_examples=8, phases=[Phase.generate])


def twins(work):
    """Return the eager result and the fused one, for which a kernel must have run."""
    expected = work()
    with fusing(), mock.patch.object(running, "_in_threads", wraps=running._in_threads) as ran:
        found = work()
    assert ran.called
    return expected, found


def assert_twins(work, tolerance):
    """Errors count against the largest value, as those of a sum do."""
    expected, found = twins(work)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert (found.double() - expected.double()).abs().max() <= tolerance * expected.abs().max()


def among_nans(*shape, channels_last=False):
    """Make random values that lie among NaNs, so that a read past their border shows."""
    whole = torch.full((*shape[:-2], shape[-2] + 2, shape[-1] + 2), torch.nan)
    whole = whole.contiguous(memory_format=torch.channels_last) if channels_last else whole
    return whole[..., 1:-1, 1:-1].normal_()


@pytest.mark.parametrize(
    ("function", "values", "tolerance"),
    [
        (lambda x: x.exp(), torch.linspace(-87, 88, 20001), {"rtol": 5e-7, "atol": 0}),
        (lambda x: x.log(), torch.logspace(-37, 38, 20001), {"rtol": 3e-7, "atol": 2e-7}),
        (lambda x: x.log(), torch.linspace(0.99, 1.01, 2001), {"rtol": 1e-6, "atol": 0}),
        (
            lambda x: x.sigmoid(),
            torch.linspace(-13, 13, 2001).sinh(),
            {"rtol": 1e-6, "atol": 1e-37},
        ),
    ],
)
def test_the_elementary_functions_are_right_over_all_of_float32(function, values, tolerance):
    values = torch.cat([values, torch.tensor([torch.nan])])[None]
    _, found = twins(lambda: pointwise(function)(values))
    torch.testing.assert_close(
        found, function(values.double()).float(), **tolerance, equal_nan=True
    )


@pointwise
def _of_mixed_types(image, narrow, flags, numbers):
    total = image.addcmul(narrow, numbers) * ~flags
    return total, total.to(narrow.dtype), flags | (image > 0)


@few
@given(seeds, batches, sizes, st.sampled_from([(3, False), (1, False), (4, True), (12, True)]))
def test_pointwise_operands_broadcast_in_any_layout_and_type(lanes, seed, batch, size, layout):
    torch.manual_seed(seed)
    (channels, is_last), height, width = layout, size[0], size[1] + 15
    image = among_nans(batch, channels, height, width, channels_last=is_last)
    narrow, flags = torch.randn(height, 2 * width)[:, ::2].bfloat16(), torch.rand_like(image) < 0.3
    numbers = torch.randn(channels, 1, 1)
    expected, found = twins(lambda: _of_mixed_types(image, narrow, flags, numbers))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("parts", "outputs", "side", "stride"),
    [
        ([32], 48, 3, 1),
        ([4, 12, 3], 12, 3, 1),
        ([4], 32, 3, 1),
        ([17, 4], 20, 1, 1),
        ([16], 3, 2, 2),
        ([48], 4, 3, 1),
        ([16], 4, 1, 1),
    ],
)
@few
@given(seeds, batches, sizes, scales)
def test_a_convolution_and_what_follows_it(
    lanes, parts, outputs, side, stride, seed, batch, size, scale
):
    torch.manual_seed(seed)
    size = [max(length, stride) for length in size]
    planes = [among_nans(batch, count, *size, channels_last=True).mul_(scale) for count in parts]
    kernel, bias = torch.randn(outputs, sum(parts), side, side), torch.randn(outputs) * scale
    other = torch.randn(batch, outputs, *(length // stride for length in size)) * scale
    assert_twins(lambda: conv2d(planes, kernel, bias, stride, (added, other)), 3e-5)


@pytest.mark.parametrize(("inputs", "outputs"), [(4, 32), (32, 4), (32, 32)])
def test_a_convolution_in_bfloat16(inputs, outputs):
    planes = among_nans(1, inputs, 9, 21, channels_last=True).bfloat16()
    kernel, other = torch.randn(outputs, inputs, 3, 3), torch.randn(1, outputs, 9, 21)
    assert_twins(
        lambda: conv2d([planes], kernel.bfloat16(), None, 1, (added, other.bfloat16())), 0.02
    )


def test_a_lamp_s_rounding_stays_out_of_the_blurred_shadows_beside_it():
    light = torch.full((1, 12, 16, 16), 1e-3)
    light[..., 5, 5] = 1e9
    kernel = torch.rand(12, 12, 3, 3)
    torch.testing.assert_close(*twins(lambda: conv2d([light], kernel, None)), rtol=1e-5, atol=0)


def test_shapes_that_do_not_fit_are_refused():
    with fusing(), pytest.raises(RuntimeError):
        conv2d([torch.rand(1, 8, 20, 20)], torch.rand(16, 16, 3, 3), None)
    with fusing(), pytest.raises(RuntimeError):
        join([torch.rand(1, 2, 20, 20), torch.rand(1, 2, 19, 20)])


@pytest.mark.parametrize(
    ("channels", "work"),
    [
        (3, unshuffle),
        (12, shuffle),
        (20, doubled),
        (8, planar),
        (3, upsampled_cells),
        (6, lambda planes: join([planes[:, 4:], planes[:, :1], planes])),
        (6, lambda planes: pooled(planes[..., 1:, 1:], 3)),
    ],
)
@few
@given(seeds, batches, sizes, st.booleans())
def test_a_change_of_layout(channels, work, seed, batch, size, is_last):
    torch.manual_seed(seed)
    planes = among_nans(batch, channels, 2 * size[0] + 2, 2 * size[1] + 2, channels_last=is_last)
    assert_twins(lambda: work(planes), 1e-6)


@pytest.mark.parametrize(
    "work",
    [
        lambda image: blur(image, as_psf(0.6)),
        lambda image: blur(image, as_psf(torch.arange(1.0, 118).view(3, 13, 3))),
        lambda image: smoothed(image, 5),
        flow._smoothed,
    ],
)
@few
@given(seeds, batches, sizes, scales)
def test_a_short_filter(lanes, work, seed, batch, size, scale):
    torch.manual_seed(seed)
    image = among_nans(batch, 3, *size).mul_(scale)
    assert_twins(lambda: work(image), 1e-5)


@pytest.mark.parametrize("mode", ["nearest", "bilinear", "bicubic"])
@few
@given(seeds, batches, sizes)
def test_looking_up_between_pixels_and_far_outside(mode, seed, batch, size):
    torch.manual_seed(seed)
    image = among_nans(batch, 3, *size)
    down, across = ((torch.rand(batch, 7, 9) * (side + 8) - 4) for side in size)
    down[:, 0], across[:, :, 0] = 1e6, -1e6
    assert_twins(lambda: flow.looked_up(image, down, across, mode), 1e-4)
    with fusing():
        assert flow.looked_up(image, down * torch.nan, across / 0, mode).isfinite().all()


@pytest.mark.parametrize("bank", [(24, 5, 5), (3, 8, 11), (2, 1, 1)])
@settings(few, max_examples=4)
@given(seeds, batches, sizes, st.sampled_from([1e-12, 0.05, 1e6]))
def test_log_admm_s_coding_on_any_bank(lanes, bank, seed, batch, size, scale):
    torch.manual_seed(seed)
    samples = measure(CodedCamera(sensor_range=(0, 1))(torch.rand(batch, 3, *size)))
    problem, schedule = LogProblem(samples, torch.randn(bank)), initial_schedule()
    step = steps_of(schedule + torch.randn_like(schedule) / 4, 10, False, samples.psf)[seed % 10]
    solution = among_nans(batch, 3, *problem.size).mul_(scale)
    level = among_nans(batch, 3, *size).mul_(5)
    assert_twins(lambda: Thresholds()(problem, solution, level, step, False)[0], 2e-3)
    assert_twins(lambda: problem.padded(level), 0)


def pointwise_functions(root):
    for path in root.glob("csc_hdr/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if "pointwise" in map(ast.unparse, getattr(node, "decorator_list", ())):
                yield ".".join(path.relative_to(root).with_suffix("").parts), node.name


@pytest.mark.slow
def test_every_pointwise_function_matches_its_twin_throughout_real_solves(root, scene, monkeypatch):
    seen, apply, widening = set(), elementwise.apply, convolution.widening

    def compared(function, *operands):
        expected = function(*(operand.clone() for operand in operands))
        if (found := apply(function, *operands)) is not None:
            seen.add((function.__module__, function.__name__))
            torch.testing.assert_close(
                found, expected, rtol=1e-3, atol=1e-4, msg=lambda m: f"{function}: {m}"
            )
        return found

    def after_a_convolution(parts, kernel, bias, stride, then, operands):
        result = widening(parts, kernel, bias, stride, fusion._unchanged, ())
        compared(then, result, *operands)
        return widening(parts, kernel, bias, stride, then, operands)

    monkeypatch.setattr(elementwise, "apply", compared)
    monkeypatch.setattr(convolution, "widening", after_a_convolution)
    light = scene[..., :67, :131].clone()
    light[..., 20:30, 20:30], light[..., 40:, 100:] = 1e12, 0
    noisy = {"response": "linear", "black_level": 0.1, "read_noise": 0.003, "bits": 14}
    cameras = [
        CodedCamera(sensor_range=(0.001, 20)),
        CodedCamera(
            Mask("interleaved", block=2), psf=None, bayer="GRBG", sensor_range=(0, 9), **noisy
        ),
        CodedCamera(Mask("fixed"), psf=None, bayer="RGBW", sensor_range=(0, 9), coded_by="time"),
    ]
    fast = CSCHDRReconstructor.pretrained(preset="fast", check=False, precision=torch.float32)
    bank = CSCHDRReconstructor(FilterBank.random(4, 3), iterations=2, check=False)
    clip = film(moving_clip(torch.cat([scene] * 2, 3), 3), 9, Mask("interleaved", block=2))
    works = [lambda: fast(clip[1].with_readings(clip[0], clip[2]))]
    for capture in (camera(light) for camera in cameras):
        works += [
            lambda c=capture: fast(c),
            lambda c=capture: bank(c.with_(coded_by="attenuation")),
        ]
    for work in works:
        expected = work()
        with mock.patch.object(fusion, "_is_large", return_value=True):
            found = work()
        assert pu21_psnr(found, expected) > 55
    with fusing():
        find_stuck(cameras[1](light))
        fast.reading_of(clip[0]).radiance()
    assert set(pointwise_functions(root)) - seen == set()


@pointwise
def shares_of_the_sum(image):
    return image / image.sum(1, keepdim=True)


@pytest.mark.parametrize("channels", [3, 8])
def test_channels_are_summed_in_any_layout(channels):
    image = torch.rand(2, 9, 40, channels).permute(0, 3, 1, 2)
    assert_twins(lambda: shares_of_the_sum(image), 1e-6)


@pytest.mark.parametrize("order", [(0, 2, 3, 1), (0, 1, 3, 2)], ids=["channels last", "columns"])
@pytest.mark.parametrize("preset", [None, "fast"])
def test_a_picture_is_solved_alike_in_any_layout(scene, order, preset):
    options = {"check": False, "precision": torch.float32}
    model = CSCHDRReconstructor(iterations=2, check=False)
    model = CSCHDRReconstructor.pretrained(preset=preset, **options) if preset else model
    capture = CodedCamera(metering="highlights")(scene[..., :48, :80])
    back = [order.index(axis) for axis in range(4)]
    stored = replace(capture, image=capture.image.permute(order).contiguous().permute(back))
    with mock.patch.object(fusion, "_is_large", return_value=True):
        assert pu21_psnr(model(stored), model(capture)) > 70
