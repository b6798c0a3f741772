"""What the solvers ask of a GPU, seen on a fake one and on one that pretends, with values."""

import weakref
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from csc_hdr import (
    CodedCamera,
    CSCHDRReconstructor,
    FilterBank,
    InputError,
    Mask,
    Response,
    self_calibrate,
)
from csc_hdr.camera.moving_clips import film, moving_clip
from csc_hdr.io import read_image, write_capture
from csc_hdr.learning import UnrolledData, UnrolledLearner
from csc_hdr.learning.images import bundled_photographs
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM
from csc_hdr.metrics import PU21Loss
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw.development import Development
from tests.pretend_gpu import pretend_gpu

pytestmark = pytest.mark.usefixtures("fake_cuda")


class Watcher(TorchDispatchMode):
    """Notes each operation's results, and the most bytes that they hold at once."""

    def __init__(self):
        super().__init__()
        self.results, self.live, self.peak = set(), {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **kwargs or {})
        for tensor in pytree.tree_leaves(output):
            if isinstance(tensor, torch.Tensor):
                self.results.add((function.__name__, tensor.dtype, tensor.device.type))
                storage = tensor.untyped_storage()
                if id(storage) not in self.live:
                    self.live[id(storage)] = storage.nbytes()
                    weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return output


def on_fake_device(reconstructor, device, side):
    with FakeTensorMode(allow_non_fake_inputs=True):
        weights = dict(reconstructor.named_parameters())
        state = {name: torch.empty(weight.shape, device=device) for name, weight in weights.items()}
        capture = CodedCamera(sensor_range=(0, 1))(torch.rand(1, 1, side, side, device=device))
        with Watcher() as watcher, torch.no_grad():
            torch.func.functional_call(reconstructor, state, (capture,))
    return watcher


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "log-admm"])
def test_a_solver_on_a_bank_keeps_its_budget_on_a_gpu(method):
    peak = on_fake_device(CSCHDRReconstructor(method=method, iterations=2), "cuda", 1500).peak
    assert 0.3e9 < peak < 1e9


def test_the_inverse_is_not_asked_of_mps(monkeypatch):
    from csc_hdr.layers import SpectralSolve, spectral

    assert "mps" in spectral._WITHOUT_COMPLEX_INVERSE  # only CUDA can be faked
    monkeypatch.setattr(spectral, "_WITHOUT_COMPLEX_INVERSE", ["cuda"])
    with FakeTensorMode(), Watcher() as watcher:
        gram = torch.empty(4, 3, 12, 12, dtype=torch.complex64, device="cuda")
        assert SpectralSolve.invert(gram, 1.0).device.type == "cuda"
    assert {device for name, _, device in watcher.results if "inv" in name} == {"cpu"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: CSCHDRReconstructor(torch.rand(4, 3, 3), method="admm", iterations=2),
        lambda: CSCHDRReconstructor(FilterBank.random(4, 3), iterations=2),
        lambda: CSCHDRReconstructor.pretrained(preset="fast", precision=torch.float32),
    ],
    ids=["admm", "log-admm", "trained"],
)
def test_no_device_is_asked_for_float64(make):
    watcher = on_fake_device(make(), "cuda", 24)
    assert {dtype for _, dtype, device in watcher.results if device == "cuda"}.isdisjoint(
        {torch.float64, torch.complex128}
    )


@pytest.fixture
def gpu(monkeypatch):
    with pretend_gpu(monkeypatch) as device:
        yield device


@pytest.fixture(params=["admm", "log-admm", "trained", "released"])
def make(request, root):
    def make(**options):
        if "admm" in request.param:
            bank = FilterBank.random(4, 3)
            return CSCHDRReconstructor(bank, method=request.param, iterations=2, **options)
        old = {"weights": root / "tests/fixtures/model_v2.pt"}
        which = old if request.param == "released" else {"preset": "fast"}
        return CSCHDRReconstructor.pretrained(**which, precision=torch.float32, **options)

    return make


def test_the_pretended_gpu_sees_waits_and_mixed_devices(gpu):
    values = torch.ones(3).cuda()
    assert gpu.waits == 1
    float(values.sum()), bool(values.any()), values.tolist(), values[values > 0], values.cpu()
    assert gpu.waits == 6
    with pytest.raises(RuntimeError, match="two devices"):
        values + torch.ones(3)


@pytest.mark.slow
@pytest.mark.parametrize(("check", "most"), [(False, 0), (True, 1)])
@pytest.mark.parametrize(
    "options",
    [{}, {"mask": "gaussian", "bayer": "quad-RGGB", "response": Response.from_table([0, 0.7, 1])}],
    ids=["default", "with tables"],
)
def test_a_call_hardly_waits_for_the_device(make, check, most, options, scene, gpu):
    camera = CodedCamera(**{"mask": "four-exposure"} | options, sensor_range=(0.01, 10))
    capture, model = camera(scene[..., :64, :80]), make(check=check, camera=camera)
    expected, model, capture = model(capture), model.cuda(), capture.cuda()
    for coded in (capture.image, capture):
        model(coded)  # the first call uploads the camera's constants, and is checked closely
        gpu.reset()
        result = model(coded)
        assert gpu.waits <= most and result.is_cuda
    assert pu21_psnr(result.cpu(), expected) > 80


def test_the_budget_follows_the_device_s_memory(gpu, monkeypatch):
    model, stated = CSCHDRReconstructor(), CSCHDRReconstructor(memory_budget=1e9).cuda()
    assert model.memory_budget == 1e9
    model, card = model.cuda(), SimpleNamespace(total_memory=80e9)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    assert (model.memory_budget, stated.memory_budget) == (16e9, 1e9)


@pytest.mark.parametrize("make", ["trained", "released"], indirect=True)
@pytest.mark.parametrize("coded_by", ["attenuation", "time"])
@pytest.mark.filterwarnings("ignore:the capture is coded by time")
def test_no_gradient_passes_through_average_pooling(make, coded_by, scene):
    light = scene[..., :32, :48].clone()
    light[..., :24] = 1e4  # blown, and beside it noisy, so that both last steps run
    camera = CodedCamera(read_noise=0.02, black_level=0.1, sensor_range=(0, 9), coded_by=coded_by)
    result = make(differentiable=True, check=False)(camera(light.requires_grad_()))
    with Watcher() as watcher:
        result.mean().backward()
    names = {name for name, *_ in watcher.results}
    assert "convolution_backward.default" in names and not any("avg_pool" in n for n in names)


def test_the_loss_sorts_where_kthvalue_is_slow(scene, gpu):
    found = PU21Loss()(1.1 * scene.cuda(), scene.cuda())
    assert not gpu.operations["kthvalue"]
    assert found.item() == pytest.approx(PU21Loss()(1.1 * scene, scene).item(), rel=1e-5)


def test_a_training_batch_is_moved_and_judged_without_a_wait(scene, gpu):
    with torch.no_grad():
        batch = UnrolledData(scene, scene[..., :16, :16], crop_size=16, batch_size=2).batches[0]
        learner = UnrolledLearner("fast").to("cuda:0")
        for _ in range(2):
            gpu.reset()
            loss = learner.loss_on(move_data_to_device(batch, torch.device("cuda")))
    assert loss.is_cuda and gpu.waits == 0


def test_a_turned_shot_stays_on_its_device(scene, gpu):
    turned = Development(orientation=6).apply(scene.cuda())
    assert turned.is_cuda and torch.equal(turned.cpu(), scene.rot90(-1, (2, 3)))


@pytest.mark.slow
def test_an_exported_program_follows_its_input(scene, monkeypatch):
    camera = CodedCamera(bayer="RGGB", response=Response.from_table([0, 0.7, 1]))
    small = UnrolledADMM(Architecture(1, 12, 8, 0))
    CSCHDRReconstructor.pretrained(small, camera=camera).export("model.pt2")
    program, codes = torch.export.load("model.pt2").module(), camera(scene[..., :40, :56]).image
    expected = program(codes)
    with pretend_gpu(monkeypatch):
        found = program.cuda()(codes.cuda())
        assert found.is_cuda and pu21_psnr(found.cpu(), expected) > 80


@pytest.mark.slow
def test_a_loader_s_batch_is_solved_at_once(make, scene, gpu):
    shots = [CodedCamera()(scene[..., :32, left : left + 32]) for left in range(0, 64, 8)]
    model, counts = make(check=False).cuda(), []
    for size in (1, 8):
        batch = next(iter(DataLoader(shots, size))).to("cuda")
        assert len(batch.psf) == size
        gpu.reset()
        model(batch)
        counts.append(gpu.operations.total())
    assert counts[1] < 1.1 * counts[0]


@pytest.mark.slow
@pytest.mark.parametrize("make", ["trained", "released"], indirect=True)
def test_tiles_share_the_z_step(make, scene, gpu):
    model, capture = make(check=False).cuda(), CodedCamera()(torch.cat([scene] * 2, 3))
    model.memory_budget = 110**2 * model.solver.model_for(capture).bytes_per_pixel
    gpu.reset()
    model(capture)
    assert gpu.operations["pixel_shuffle"] > 2 and gpu.operations["linalg_inv_ex"] == 1


@pytest.mark.slow
def test_a_default_device_is_not_mixed_with_the_cpu(make, scene, gpu):
    options = {"bayer": "RGGB", "metering": "highlights"}
    scene = scene[..., :64, :80]
    expected = make()(CodedCamera(**options)(scene))
    with torch.device("cuda"):
        result = make()(CodedCamera(**options)(scene.cuda()))
    assert result.is_cuda and pu21_psnr(result.cpu(), expected) > 80


@pytest.mark.slow
def test_self_calibration_under_a_default_device(scene, gpu):
    capture = CodedCamera(Mask("fixed"), psf=None, read_noise=0.002, black_level=0.03)(scene)
    expected = self_calibrate(capture, find_mask=True)
    with torch.device("cuda"):
        found = self_calibrate(capture.cuda(), find_mask=True)
    assert found.mask.is_cuda
    torch.testing.assert_close(found.mask.cpu(), expected.mask)


def test_a_tensor_with_no_stated_mask_costs_a_device_one_more_wait(scene, gpu):
    image, model = CodedCamera()(scene[..., :64, :80]).image.cuda(), CSCHDRReconstructor().cuda()
    model(image)
    gpu.reset()
    assert model(image).is_cuda and gpu.waits == 2
    with pytest.raises(InputError, match="mask"):
        model(CodedCamera(Mask(seed=5))(scene[..., :64, :80]).image.cuda())


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [["--neighbours", 1, "--denoise", 0.5], ["--merge"], ["--format", "jpg"]], ids=str
)
@pytest.mark.filterwarnings("ignore:.*has a gain map")
def test_the_command_s_whole_path_runs_on_a_device(flags, cli, monkeypatch):
    Path("clip").mkdir()
    photograph = read_image(bundled_photographs()[0])[..., 100:300, 100:340] * 30
    for number, frame in enumerate(moving_clip(photograph, 3).split(1)):
        write_capture(f"clip/{number:04}.png", film(frame, 9, Mask("interleaved", block=2), number))

    def run(folder, device):
        Path(folder).mkdir()
        output = f"{folder}/one.exr" if "--merge" in flags else folder
        common = ("clip", "-o", output, "--preset", "fast", "--device", device)
        code, _, errors = cli("reconstruct", *common, *flags)
        assert code == 0, errors
        return [read_image(path) for path in sorted(Path(folder).iterdir())]

    # The pretended device computes in float32, and so must its reference.
    monkeypatch.setattr("csc_hdr.core.precision._CPU_HAS_BFLOAT16", False)
    expected = run("on_cpu", "cpu")
    with pretend_gpu(monkeypatch) as gpu:
        found = run("on_gpu", "cuda")
    assert gpu.operations["grid_sampler_2d"] and gpu.operations["convolution"]
    assert all(pu21_psnr(*pair) > 50 for pair in zip(found, expected, strict=True))
