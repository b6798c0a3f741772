"""Several readings in one solve."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask, moving_clip
from csc_hdr.core.tensors import gaussian_blur, percentile
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import write_capture
from csc_hdr.methods.readings.flow import dense_flow
from csc_hdr.metrics.scores import pu21_psnr

ROW_PAIRS = Mask("interleaved", (1, 1 / 8), 2)


@pytest.fixture(scope="module")
def frames():
    return moving_clip(demo_scene(192, 256), crossing=(2, 1))


@pytest.fixture(scope="module")
def model():
    return CSCHDRReconstructor.pretrained(preset="fast", check=False, precision=torch.float32)


def shoot(frames, top=None, mask=ROW_PAIRS, bayer="RGGB", seed=0):
    sensor = {"psf": None, "response": "linear", "bits": 14, "black_level": 0.125}
    top = top or float(percentile(frames[:1], 99.9))
    camera = CodedCamera(
        mask, bayer=bayer, sensor_range=(0, top), shot_noise=2e-4, read_noise=7e-4, **sensor
    )
    clip = camera(frames, generator=torch.Generator().manual_seed(seed))
    return [clip[index] for index in range(len(clip))]


def gain_of(model, clip, truth):
    own, others = clip[2], clip[:2] + clip[3:]
    return pu21_psnr(model(own.with_readings(*others)), truth) - pu21_psnr(model(own), truth)


def test_the_flow_follows_a_scene_and_a_thing_that_crosses_it():
    texture = gaussian_blur(torch.randn(1, 1, 256, 256), 2.5).mul(3).exp()
    first, second = moving_clip(texture, 2, shake=0, pan=(3.3, -1.6), crossing=(-0.7, 0.9)).split(1)
    flow = dense_flow(first.log(), second.log())[0]
    thing, around = flow[:, 28:36, 28:36], flow[:, 4:12, 4:56]
    assert thing.flatten(1).median(1).values.tolist() == pytest.approx([-0.7, 0.9], abs=0.1)
    assert (around - torch.tensor([3.3, -1.6]).view(2, 1, 1)).abs().mean() < 0.1


@pytest.mark.parametrize(
    ("solver", "bayer", "least"),
    [
        ("fast", "RGGB", 1),
        ("fast", None, 0.5),
        pytest.param("default", "RGGB", 1, marks=pytest.mark.slow),
        pytest.param("fast", "x-trans", 0.5, marks=pytest.mark.slow),
        pytest.param("fast", "RGBW", 0.5, marks=pytest.mark.slow),
        pytest.param("bank", "RGGB", 1, marks=pytest.mark.slow),
    ],
)
def test_neighbours_gain_under_any_solver_and_colour_array(frames, solver, bayer, least):
    make = CSCHDRReconstructor.pretrained
    model = (
        CSCHDRReconstructor(check=False) if solver == "bank" else make(preset=solver, check=False)
    )
    assert gain_of(model, shoot(frames, bayer=bayer), frames[2:3]) > least


@pytest.mark.parametrize("event", ["a cut", "a flash", "darkness", "a flickering light"])
def test_misleading_neighbours_leave_no_ghost(model, frames, event):
    others = {
        "a cut": frames.flip(2, 3),
        "a flash": frames * (1 + 6 * (torch.arange(128) < 50)),
        "darkness": 0 * frames,
        "a flickering light": frames * (1 + 0.4 * torch.arange(96).div(5).sin()[:, None]),
    }[event]
    clip = shoot(
        torch.cat([others[:2], frames[2:3], others[3:]]), float(percentile(frames[:1], 99.9))
    )
    assert gain_of(model, clip, frames[2:3]) > -0.1


def test_a_second_readout_is_found_at_its_own_exposure(model, frames):
    truth, top = frames[2:3], float(percentile(frames[2:3], 99.9)) / 16
    long = shoot(truth, top, Mask("interleaved", (1,)))[0]
    short = shoot(truth / 16, top, Mask("interleaved", (1,)), seed=1)[0]
    rows = shoot(truth, top, Mask("interleaved", (1, 1 / 16), 2))[0]
    assert pu21_psnr(model(long.with_readings(short)), truth) > pu21_psnr(model(rows), truth) + 1


def test_a_stream_holds_few_frames_and_gives_what_single_calls_do(model, frames):
    clip, given = shoot(frames[..., :45, :61]), []
    stream = model.stream((given.append(frame) or frame for frame in clip), neighbours=1)
    first = next(stream)
    assert len(given) == 2
    torch.testing.assert_close(first, model(clip[0].with_readings(clip[1])))
    rest = [*stream]
    assert len(rest) == 4
    torch.testing.assert_close(rest[1], model(clip[2].with_readings(clip[1], clip[3])))


def test_tiles_and_batches_change_nothing(model, frames):
    clip = shoot(frames)
    first, second = clip[0].with_readings(clip[1]), clip[3].with_readings(clip[2])
    both = model(default_collate([first, second]))
    assert pu21_psnr(both[1:], model(second)) > 60
    tiled = CSCHDRReconstructor.pretrained(preset="fast", check=False, memory_budget=4e6)
    own, other = model.reading_of(clip[0]), model.reading_of(clip[1])
    assert pu21_psnr(tiled.merge(own, [other])[0], both[:1]) > 55


def test_gradients_reach_every_reading(model, frames):
    own, other = shoot(frames[:2, :, :48, :64])
    image = other.image.clone().requires_grad_()
    result = model(own.with_readings(other.with_(image=image)))
    (gradient,) = torch.autograd.grad(
        F.mse_loss(result.log1p(), frames[:1, :, :48, :64].log1p()), image
    )
    assert gradient.isfinite().all() and gradient.count_nonzero() > image.numel() / 2


def test_readings_are_saved_with_their_capture_and_never_dropped(frames):
    own, other = shoot(frames[:2, :, :16, :16])
    torch.save(own.with_readings(other), "both.pt")
    assert torch.load("both.pt").others[0].image.equal(other.image)
    with pytest.raises(InputError, match="one reading"):
        write_capture("both.png", own.with_readings(other))
    with pytest.raises(InputError, match="each reading"):
        own.with_readings(other.crop(slice(0, 8), slice(0, 8)))
