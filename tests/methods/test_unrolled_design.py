"""What holds for the trained stages whatever their weights are."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask
from csc_hdr.camera.colour_array import BAYER_ORDERS, named
from csc_hdr.camera.kinds import KINDS
from csc_hdr.camera.measurements import LOG_FLOOR, measure
from csc_hdr.camera.optics import as_psf
from csc_hdr.layers.sample_step import Samples, SampleStep, misfit
from csc_hdr.layers.sampling import sampling_of
from csc_hdr.layers.unshuffled import (
    convolve,
    polyphase_kernel,
    shuffle,
    unshuffle,
    upsampled_cells,
)
from csc_hdr.methods.shadows import mend_planes
from csc_hdr.methods.trained import TrainedSolver
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.clipped_regions import smooth_clipped_regions
from csc_hdr.methods.unrolled.model import UnrolledADMM
from studies.timing import multiply_adds

SMALL = Architecture(2, 16, 8, 1)
LINEAR = {"response": "linear", "bits": 16, "sensor_range": (0, 1)}
each_layout = pytest.mark.parametrize("bayer", [None, "RGGB", "quad-RGGB"])


def untrained(**options):
    options = {"precision": torch.float32, "check": False} | options
    return CSCHDRReconstructor.pretrained(UnrolledADMM(SMALL), **options)


@pytest.mark.parametrize("taps", [1, 5])
@torch.no_grad()
def test_the_short_filter_is_the_middle_of_a_dense_z_step(taps):
    """z = (ρ + DᵀPᵀPD)⁻¹Dᵀg, with every operator a matrix on a periodic grid of 8×8."""
    model, psf = UnrolledADMM(SMALL).double(), as_psf(torch.rand(3, taps, taps).double())
    impulses = torch.eye(12 * 64).double().view(-1, 12, 8, 8)

    def matrix(kernel):
        padded = F.pad(impulses, (kernel.shape[-1] // 2,) * 4, "circular")
        return F.conv2d(padded, kernel).flatten(1).T

    analysis, blur = matrix(model.bank.filters), matrix(polyphase_kernel(psf))
    system = torch.eye(len(analysis)) + analysis @ blur.T @ blur @ analysis.T
    slope = torch.zeros(1, 12, 8, 8).double()
    slope[0, :, 4, 4] = torch.randn(12)
    exact = torch.linalg.solve(system, analysis @ slope.flatten()).view(1, -1, 8, 8)
    short = convolve(slope, model.system(psf))
    torch.testing.assert_close(short[..., 3:6, 3:6], exact[..., 3:6, 3:6])
    assert (short - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("bayer", ["RGGB", "quad-RGGB"])
def test_a_mosaic_s_own_planes_give_what_all_twelve_would(bayer):
    image, maps = torch.rand(2, 3, 12, 16), torch.randn(2, 5, 6, 8)
    sites, own = sampling_of(named(bayer), maps), unshuffle(named(bayer).sample(image))
    sampled = unshuffle(
        named(bayer).sample(image) * measure(CodedCamera(bayer=bayer)(image)).by_filter().present
    )
    assert torch.equal(sites.take(unshuffle(image)), own) and torch.equal(
        sites.spread(own), sampled
    )
    kernel, bias = torch.randn(12, 5, 3, 3), torch.randn(12)
    whole = F.conv2d(maps, kernel, bias, padding=1)
    torch.testing.assert_close(sites.read(maps, kernel, bias), sites.take(whole))
    kernel = torch.randn(5, 24, 3, 3)
    whole = F.conv2d(torch.cat([sampled, 2 * sampled], 1), kernel, padding=1)
    torch.testing.assert_close(sites.write([own, 2 * own], kernel), whole)


def test_the_offset_is_enlarged_bilinearly():
    offset = torch.rand(2, 3, 3, 5)
    expected = F.interpolate(offset, scale_factor=4.0, mode="bilinear")
    torch.testing.assert_close(shuffle(upsampled_cells(offset)), expected)


@each_layout
@pytest.mark.parametrize("psf", [None, 0.5])
def test_data_steps_lead_to_what_was_measured(bayer, psf):
    scene, camera = (
        torch.rand(1, 3, 24, 24) * 0.6 + 0.3,
        CodedCamera(psf=psf, bayer=bayer, **LINEAR),
    )
    samples = Samples.of(measure(camera(scene)))
    estimate = samples.reached.take(torch.zeros(1, 12, 12, 12))
    for _ in range(150):
        estimate = estimate + SampleStep().sampled(estimate, samples, torch.ones(())).step
    found = shuffle(samples.reached.spread(estimate)).exp() - LOG_FLOOR
    again, seen = (camera(image).image[..., 2:-2, 2:-2] for image in (found, scene))
    torch.testing.assert_close(again, seen, rtol=0.01, atol=0)


def test_noise_as_strong_as_the_light_leaves_the_misfit_unbiased():
    camera = CodedCamera(torch.ones(512, 512), psf=None, black_level=0.1, read_noise=2e-3, **LINEAR)
    samples = Samples.of(measure(camera(torch.full((1, 3, 512, 512), 1e-3))))
    lights = torch.tensor([0.97e-3, 1.03e-3])
    below, above = (misfit(light, *samples.scale[:3])[0].mean() for light in lights)
    assert above < 0 < below


@pytest.mark.parametrize(
    "bayer", [*BAYER_ORDERS, *(f"quad-{o}" for o in BAYER_ORDERS), "quad-GRBG+1,1"]
)
def test_every_mosaic_is_solved_as_the_one_that_starts_on_red(bayer):
    """A crop is its whole capture with the other samples missing."""
    capture, solve = (
        CodedCamera(bayer="quad-RGGB" if "quad" in bayer else "RGGB")(torch.rand(1, 3, 32, 32)),
        untrained(),
    )
    crops = {
        (top, left): capture.crop(slice(top, 27), slice(left, 30))
        for top in range(4)
        for left in range(4)
    }
    top, left = next(corner for corner, crop in crops.items() if crop.bayer == bayer)
    kept = torch.zeros(32, 32)
    kept[top:27, left:30] = 1
    whole = solve(replace(capture, mask=capture.mask * kept))
    torch.testing.assert_close(solve(crops[top, left]), whole[..., top:27, left:30])


@each_layout
def test_a_batch_with_a_psf_for_each_image_equals_its_images(bayer):
    captures = [CodedCamera(psf=psf, bayer=bayer)(torch.rand(1, 3, 20, 24)) for psf in (0.5, 1.1)]
    solve, batch = untrained(), default_collate(captures)
    expected = torch.cat([solve(capture) for capture in captures])
    torch.testing.assert_close(solve(batch), expected, rtol=1e-3, atol=1e-4)


def test_a_capture_costs_only_the_work_that_it_has():
    scene, solve = torch.rand(1, 3, 256, 256), untrained()
    colour, sharp, blurred_bayer, bayer = (
        multiply_adds(lambda capture=capture: solve(capture))
        for capture in (
            CodedCamera(psf=psf, bayer=bayer)(scene)
            for bayer in (None, "RGGB")
            for psf in (0.6, None)
        )
    )
    assert bayer < 0.7 * sharp and sharp < 0.8 * colour and bayer < blurred_bayer < 0.8 * colour


@each_layout
def test_gradients_match_finite_differences(bayer):
    capture = CodedCamera(Mask("gaussian"), bayer=bayer, **LINEAR)(
        torch.rand(1, 3, 6, 5).double() * 0.6 + 0.2
    )
    solve = untrained(precision=None).double()
    inputs = (capture.image.clone().requires_grad_(), capture.psf.clone().requires_grad_())
    assert torch.autograd.gradcheck(
        lambda image, psf: solve(replace(capture, image=image, psf=psf)), inputs, fast_mode=True
    )


def test_each_kind_of_capture_gets_its_model_and_keeps_it_in_a_file():
    models = {kind: UnrolledADMM(replace(SMALL, stages=n + 1)) for n, kind in enumerate(KINDS)}
    CSCHDRReconstructor(TrainedSolver(models)).save("all.pt")
    CSCHDRReconstructor(TrainedSolver({kind: models[kind] for kind in KINDS[:2]})).save("two.pt")
    cameras = [(None, None), ("RGGB", 0.6), ("quad-RGGB", None), ("GBRG", None)]
    captures = [
        CodedCamera(bayer=bayer, psf=psf, coded_by=coding)(torch.rand(1, 3, 8, 8))
        for coding in ("attenuation", "time")
        for bayer, psf in cameras
    ]
    for file, stages in (("all.pt", [1, 2, 2, 3, 4, 5, 5, 6]), ("two.pt", [1, 2, 2, 2] * 2)):
        from_file, from_state = CSCHDRReconstructor.pretrained(file, check=False), untrained()
        from_state.load_state_dict(from_file.state_dict())
        for loaded in (from_file, from_state):
            assert [len(loaded.solve(capture).residuals) for capture in captures] == stages
    torch.save(torch.load("two.pt") | {"kinds": ["mosaic", "bayer"]}, "bad.pt")
    with pytest.raises(InputError, match="bad.pt: damaged"):
        CSCHDRReconstructor.pretrained("bad.pt")


def test_a_deepened_model_keeps_its_stages_and_its_file(scene):
    model = UnrolledADMM(SMALL)
    deeper = model.deepened(5)
    steers = [stage.steer.weight for stage in deeper.stages]
    kept = [weight for weight in steers if weight.any()]
    assert len(steers) == 5 and len(kept) == len(model.stages) == 2
    assert all(map(torch.equal, kept, (stage.steer.weight for stage in model.stages)))
    saved = CSCHDRReconstructor.pretrained(deeper, check=False)
    saved.save("deeper.pt")
    capture = CodedCamera()(scene)
    assert torch.equal(CSCHDRReconstructor.pretrained("deeper.pt")(capture), saved(capture))
    with pytest.raises(InputError, match="cannot be cut"):
        model.deepened(1)


@each_layout
def test_a_blind_area_is_smoothed_and_bounded_and_the_rest_is_left(bayer):
    scene = torch.full((1, 3, 64, 128), 0.1)
    scene[..., :32], scene[..., 96:] = 500, 1e-5
    camera = CodedCamera(psf=None, bayer=bayer, sensor_range=(0.001, 1))
    rough = torch.randn(1, 3, 64, 128) * 0.3
    level = shuffle(smooth_clipped_regions(unshuffle(rough), measure(camera(scene))))
    light = level.exp() - LOG_FLOOR
    assert torch.equal(level[..., 32:96], rough[..., 32:96])
    torch.testing.assert_close(light[..., :28], torch.tensor(64.0).expand(1, 3, 64, 28))
    torch.testing.assert_close(light[..., 100:], torch.tensor(0.001).expand(1, 3, 64, 28))


@each_layout
def test_a_faint_area_gets_its_true_mean_and_a_bright_one_is_left(bayer):
    scene = torch.tensor([1e-3, 2.5e-3, 0.7e-3]).view(1, 3, 1, 1).repeat(1, 1, 256, 384)
    scene[..., 288:] = 0.3
    noisy = {"black_level": 0.1, "read_noise": 1e-3, "psf": None}
    samples = measure(CodedCamera(Mask("interleaved", (1,)), bayer=bayer, **noisy, **LINEAR)(scene))
    grey = unshuffle(scene.mean(1, keepdim=True).expand_as(scene))
    light = shuffle(mend_planes(grey, samples, sampling_of(samples.cfa, grey)))
    means = (part[..., :256].mean((2, 3)) for part in (light, scene))
    torch.testing.assert_close(*means, rtol=0.04, atol=0)
    torch.testing.assert_close(light[..., 312:], scene[..., 312:])


@each_layout
def test_a_model_for_motion_starts_as_it_was_and_can_shut_out_the_longer_exposures(bayer):
    options = {"psf": None, "bayer": bayer, "coded_by": "time", **LINEAR}
    capture = CodedCamera(Mask("interleaved", block=2), **options)(torch.rand(1, 3, 32, 32) * 0.9)
    still = UnrolledADMM(SMALL)
    timed = still.for_motion()

    def solved(model, capture):
        return model(measure(capture), torch.float32, correct=False).radiance

    torch.testing.assert_close(solved(timed, capture), solved(still, capture), rtol=1e-3, atol=1e-4)
    timed.context.motion.movement.bias.data.fill_(10)
    short = replace(capture, mask=capture.mask * (capture.mask < 1))
    without = still(measure(short, capture.mask.max()), torch.float32, correct=False).radiance
    torch.testing.assert_close(solved(timed, capture), without, rtol=1e-3, atol=1e-4)
