import pytest
import torch

from csc_hdr import CodedCamera
from csc_hdr.camera.measurements import measure
from csc_hdr.learning.compiling import compile_parts
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM


@pytest.fixture(autouse=True)
def traced_only():
    """Generating code would take minutes."""
    with torch.compiler.set_stance(force_backend="aot_eager"):
        yield


@pytest.mark.slow
def test_a_compiled_model_has_the_same_gradients_and_state():
    model = UnrolledADMM(Architecture(2, 16, 16, 0))
    samples = measure(CodedCamera(bayer="RGGB")(torch.rand(2, 3, 16, 16)))

    def gradients():
        loss = model(samples, torch.float32).radiance.square().mean()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*model.parameters()])])

    expected, names = gradients(), [*model.state_dict()]
    limit = torch._dynamo.config.recompile_limit
    compile_parts(model)
    assert (gradients() - expected).norm() < 1e-3 * expected.norm()
    assert [*model.state_dict()] == names and torch._dynamo.config.recompile_limit == limit
