"""What the solvers ask of a GPU, seen on a fake one and on one that pretends, with values."""

import weakref

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, Mask, self_calibrate
from csc_hdr.metrics.scores import pu21_psnr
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


@pytest.mark.parametrize(
    "make",
    [
        lambda: CSCHDRReconstructor(torch.rand(4, 3, 3), method="admm", iterations=2),
        lambda: CSCHDRReconstructor(torch.rand(4, 3, 3), iterations=2),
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
    float(values.sum()), bool(values.any()), values.tolist(), values[values > 0], values.cpu()
    assert gpu.waits == 5
    with pytest.raises(RuntimeError, match="two devices"):
        values + torch.ones(3)


@pytest.mark.parametrize(("check", "most"), [(False, 0), (True, 2)])
def test_a_call_hardly_waits_for_the_device(make, check, most, scene, gpu):
    capture, model = CodedCamera()(scene[..., :64, :80]), make(check=check)
    expected, model, capture = model(capture), model.cuda(), capture.cuda()
    for coded in (capture, capture.image, capture):
        gpu.reset()
        result = model(coded)
        assert gpu.waits <= most and result.is_cuda
    assert pu21_psnr(result.cpu(), expected) > 80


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


@pytest.mark.parametrize("make", ["trained", "released"], indirect=True)
def test_tiles_share_the_z_step(make, scene, gpu):
    model, capture = make(check=False).cuda(), CodedCamera()(torch.cat([scene] * 2, 3))
    model.memory_budget = 110**2 * model.solver.model_for(capture).bytes_per_pixel
    gpu.reset()
    model(capture)
    assert gpu.operations["pixel_shuffle"] > 2 and gpu.operations["linalg_inv_ex"] == 1


def test_a_default_device_is_not_mixed_with_the_cpu(make, scene, gpu):
    options = {"bayer": "RGGB", "metering": "highlights"}
    scene = scene[..., :64, :80]
    expected = make()(CodedCamera(**options)(scene))
    with torch.device("cuda"):
        result = make()(CodedCamera(**options)(scene.cuda()))
    assert result.is_cuda and pu21_psnr(result.cpu(), expected) > 80


def test_self_calibration_under_a_default_device(scene, gpu):
    capture = CodedCamera(Mask("fixed"), psf=None, read_noise=0.002, black_level=0.03)(scene)
    expected = self_calibrate(capture, find_mask=True)
    with torch.device("cuda"):
        found = self_calibrate(capture.cuda(), find_mask=True)
    assert found.mask.is_cuda
    torch.testing.assert_close(found.mask.cpu(), expected.mask)
