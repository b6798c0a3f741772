"""What the solvers ask of a GPU, seen on a fake one."""

import weakref

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode

from csc_hdr import CodedCamera, CSCHDRReconstructor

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


def test_the_classical_solver_keeps_its_budget_on_a_gpu():
    peak = on_fake_device(CSCHDRReconstructor(iterations=2), "cuda", 1500).peak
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
        lambda: CSCHDRReconstructor(torch.rand(4, 3, 3), iterations=2),
        lambda: CSCHDRReconstructor.pretrained(preset="fast", precision=torch.float32),
    ],
    ids=["classical", "trained"],
)
def test_no_device_is_asked_for_float64(make):
    watcher = on_fake_device(make(), "cuda", 24)
    assert {dtype for _, dtype, device in watcher.results if device == "cuda"}.isdisjoint(
        {torch.float64, torch.complex128}
    )
