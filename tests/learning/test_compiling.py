import pytest
import torch
import torch.nn.functional as F

from csc_hdr import CodedCamera
from csc_hdr.camera.measurements import measure
from csc_hdr.learning.compiling import QuickOnCPU, compile_parts
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM


@pytest.fixture(autouse=True)
def traced_only():
    """Generating code would take minutes."""
    with torch.compiler.set_stance(force_backend="aot_eager"):
        yield


@pytest.mark.parametrize(("side", "stride"), [(3, 1), (1, 1), (2, 2), (5, 1)])
def test_quick_convolutions_and_their_gradients_are_pytorch_s(side, stride):
    shapes = ((2, 5, 8, 12), (14, 5, side, side), (14,))
    inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    expected = F.conv2d(*inputs, stride, (side - 1) // 2)
    with QuickOnCPU():
        result = F.conv2d(*inputs, stride, (side - 1) // 2)
    assert ("Convolution" in result.grad_fn.name()) == (side == 5)
    slope = torch.randn_like(expected)
    ours, theirs = ((y, *torch.autograd.grad(y, inputs, slope)) for y in (result, expected))
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=2e-4)


def test_a_compiled_model_has_the_same_gradients_and_state():
    model = UnrolledADMM(Architecture(2, 16, 16, 0))
    samples = measure(CodedCamera(bayer="RGGB")(torch.rand(2, 3, 16, 16)))

    def slopes():
        loss = model(samples, torch.float32).radiance.square().mean()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*model.parameters()])])

    expected, names = slopes(), [*model.state_dict()]
    compile_parts(model)
    with QuickOnCPU():
        assert (slopes() - expected).norm() < 1e-3 * expected.norm()
    assert [*model.state_dict()] == names
